"""The one way in to the QP solvers."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dposv

from controllers.qp.daqp_backend import DaqpBackend
from controllers.qp.osqp_backend import OsqpBackend
from controllers.qp.penalised import Penalised
from controllers.qp.problem import Backend, Problem, SolveError
from controllers.tuning import SolverName
from identification.compiled import compiled
from identification.dataset import Array

BACKENDS: dict[SolverName, Callable[[], Backend]] = {"osqp": OsqpBackend, "daqp": DaqpBackend}
TALL = 3  # rows for each variable, beyond which an active-set method is far the quicker


class Solver:
    """Asks the preferred solver, and the other if that fails. No unchecked answer is returned."""

    def __init__(self, preferred: SolverName) -> None:
        order = sorted(BACKENDS, key=lambda name: name != preferred)
        self._backends: dict[str, Backend] = {name: BACKENDS[name]() for name in order}
        self._penalised = Penalised(partial(self.solve, dense=True))

    def solve_penalised(self, problem: Problem, rows: Array, lower: Array, upper: Array, weight: float) -> Array:
        """The x of `problem.softened`, for thousands of soft bounds."""
        return self._penalised.solve(problem, weight * rows, weight * lower, weight * upper)

    def solve(self, problem: Problem, dense: bool = False) -> Array:
        # Most samples touch no limit, and then one factorisation gives the exact answer.
        _, x, indefinite = dposv(problem.hessian, -problem.gradient)
        value = problem.rows @ x
        is_finite, is_within = _judge(x, value, problem.lower, problem.upper)
        if indefinite or not is_finite:
            raise SolveError("the model's prediction gives no finite, convex problem")
        if is_within:
            return x
        reasons = []
        tall = len(value) > TALL * len(x)
        for name in ("daqp", "osqp") if tall or dense else self._backends:
            try:
                solution = self._backends[name].solve(problem)
                solution.check(problem)
            except SolveError as error:
                reasons.append(f"{name}: {error}")
            else:
                return solution.x
        raise SolveError("; ".join(reasons))


@compiled("f8[:]", "f8[:]", "f8[:]", "f8[:]")
def _judge(x: Array, value: Array, lower: Array, upper: Array) -> tuple[bool, bool]:
    return bool(np.isfinite((x * x).sum() + (value * value).sum())), bool(((value >= lower) & (value <= upper)).all())
