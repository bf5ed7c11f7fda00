"""What a criterion adds to the cost of tracking, limits and moves. All are functions of the moves x."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from identification.dataset import Array
from identification.user.model import UserModel
from identification.user.traced import ModelFault

Term = Callable[[Array], tuple[float, Array, Array]]  # a cost, its gradient and a positive Hessian
NEAR = 0.25  # on an input's squared distance from the nominal, in typical changes, against 1 for a sample of delay


@dataclass(frozen=True, eq=False)
class Affine:
    """free + response · x."""

    free: Array
    response: Array

    def __call__(self, x: Array) -> Array:
        return self.free + self.response @ x


def delay(samples: Array, distance: Affine) -> Term:
    """Minimum time. `samples` is each move's effect on the arrival, which is known only near the nominal."""
    rows = distance.response.reshape(-1, len(samples))

    def term(x: Array) -> tuple[float, Array, Array]:
        away = distance(x).ravel()
        return float(samples @ x + NEAR * away @ away), samples + 2 * NEAR * away @ rows, 2 * NEAR * rows.T @ rows

    return term


class UsersCost:
    """The file's `cost`, summed over the horizon."""

    def __init__(self, model: UserModel, cv: list[str], mv: list[str], horizon: int) -> None:
        import casadi

        from controllers.linearized.optimum import cost_scale
        from identification.user.equations import Call

        self._equations = equations = model.equations
        size, names = len(model.start), list(equations.traced.outputs)
        self._places = [*(size + names.index(name) for name in cv), *model.places(mv).tolist()]
        self._scale = model.spread[[model.signals.names.index(name) for name in cv + mv]]
        given = casadi.SX.sym("given", size + len(names))
        cost = equations.cost(given) / cost_scale(model)
        for index, name in enumerate(names):
            if name not in cv and casadi.depends_on(cost, given[size + index]):
                raise ModelFault.at(equations.traced.file, None, f"cost reads {name}, so the loop needs it as a cv")
        hessian, gradient = casadi.hessian(cost, given[self._places])
        one = casadi.Function("cost", [given], [casadi.densify(casadi.vertcat(cost, gradient, casadi.vec(hessian)))])
        self._call, self._size = Call(one.map(horizon)), size
        self._given = np.zeros((horizon, size + len(names)))

    def term(self, points: Array, variables: Affine) -> Term:
        """`variables` (horizon, cv + mv) are in engineering units, and `points` hold the rest."""
        count, response = len(self._places), variables.response / self._scale[:, None]
        self._given[:, : self._size] = points

        def term(x: Array) -> tuple[float, Array, Array]:
            self._given[:, self._places] = variables(x)
            found = self._call(self._given.ravel()).T.reshape(len(points), -1)
            for given in self._given[~np.isfinite(found[:, 0])][:1]:
                raise self._equations.fault(given[: self._size], given[self._size :]) or ModelFault(
                    "cost is not finite"
                )
            found = np.nan_to_num(found, posinf=0.0, neginf=0.0)
            curvature = found[:, 1 + count :].reshape(-1, count, count) * np.outer(self._scale, self._scale)
            values, vectors = np.linalg.eigh(curvature)
            roots = (np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT @ response).reshape(-1, len(x))
            gradient = np.einsum("sv,svx->x", found[:, 1 : 1 + count], variables.response)
            return float(found[:, 0].sum()), gradient, roots.T @ roots

        return term
