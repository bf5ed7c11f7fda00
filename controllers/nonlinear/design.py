"""Online design of the most informative input (Qian, Dufour and Nadri's ODOE4OPE)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from controllers.controller import Sample
from controllers.mpc.layout import Layout
from controllers.mpc.objective import Objective
from controllers.nonlinear.estimate import Design, Estimate, Optimality
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.user.model import UserModel
from identification.user.traced import ModelFault

CRITERIA: dict[Optimality, Callable[[Array], float]] = {  # from the eigenvalues of the information
    "trace": lambda values: float(np.log(values.sum())),
    "D": lambda values: float(np.log(values).mean()),
    "E": lambda values: float(np.log(values.min())),
}
FIRST_LEVELS, LAST_LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0), (0.0, 1.0)  # within an input's range
REFINED, HALVINGS = 2, 4
BACK_OFF = 2.0  # standard deviations of a prediction, by which it must clear a limit


@dataclass(frozen=True, order=True)
class _Trial:
    violation: float
    ignorance: float  # the criterion, with the sign of a cost
    plan: Array = field(compare=False)
    outputs: Array = field(compare=False)


class Designer:
    """Each input holds one level and then another. The most informative plans are at the limits, and the criteria
    have many local maxima, so a few plans are tried in place of a descent. One that keeps the limits wins.
    """

    def __init__(self, model: UserModel, tuning: Tuning) -> None:
        self._model, self._tuning, self._layout = model, tuning, Layout.of(model, tuning)
        self._dynamics, self._mv = model.dynamics(tuning.cv), model.places(tuning.mv)
        self._objectives: dict[int, Objective] = {}  # by horizon, for the limits

    def plan(self, sample: Sample, design: Design, estimate: Estimate) -> tuple[Array, Array]:
        """The inputs (horizon, mv) and the outputs that they should give. Raises `ModelFault` if every plan fails."""
        horizon, names = design.horizon, list(self._tuning.mv)
        if horizon not in self._objectives:
            self._objectives[horizon] = Objective(self._tuning, self._layout, horizon, np.arange(horizon))
        objective = self._objectives[horizon]
        room, limits = objective.room(sample), objective.limits(sample.controlled)
        later = (np.arange(horizon) >= max(horizon // 4, 1)).astype(int)
        faults: list[ModelFault] = []

        def tried(plan: Array) -> _Trial:
            try:
                outputs, sd, information = self._outcome(plan, design, estimate)
            except ModelFault as fault:
                faults.append(fault)
                return _Trial(np.inf, np.inf, plan, plan[:0])
            past = np.maximum(limits[0] - outputs + BACK_OFF * sd, outputs + BACK_OFF * sd - limits[1])
            return _Trial(
                float(np.square(np.maximum(past, 0) / self._layout.cv_scale).sum()), -information, plan, outputs
            )

        with np.errstate(all="ignore"):
            best = tried(np.tile(sample.mv, (horizon, 1)))
            for name, (low, high) in design.ranges.items():
                trials, wanted = [best], best.plan.copy()
                for shares in product(FIRST_LEVELS, LAST_LEVELS):
                    wanted[:, names.index(name)] = low + (high - low) * np.array(shares)[later]
                    plan = objective.plan(sample.mv, objective.nearest(sample.mv, room, wanted))
                    if not any((plan == trial.plan).all() for trial in trials):  # a move limit makes many the same
                        trials.append(tried(plan))
                # The best plan that keeps the limits lies on one: between a calm plan, and a better that breaks it.
                best = min(trials)
                calm = best if trials[0].violation else trials[0]
                for bold in sorted(trials, key=lambda trial: trial.ignorance)[:REFINED]:
                    near = calm
                    for _ in range(HALVINGS if bold.ignorance < best.ignorance and not calm.violation else 0):
                        middle = tried((near.plan + bold.plan) / 2)
                        near, bold = (near, middle) if middle.violation else (middle, bold)
                        best = min(best, middle)
                if sample.overdue():
                    break
        if not np.isfinite(best.violation):
            raise faults[0] if faults else ModelFault.at(self._model.equations.traced.file, None, "it runs away")
        return best.plan, best.outputs

    def _outcome(self, plan: Array, design: Design, estimate: Estimate) -> tuple[Array, Array, float]:
        """The outputs, their standard deviations, and the criterion of the Fisher information after the horizon.

        The paper sums the states' sensitivities. Here the outputs' count, each over its noise, and the filter's
        covariance stands for the past: what an unknown state could explain as well tells nothing of a parameter.
        """
        dynamics, states, unknown = self._dynamics, self._dynamics.states, len(estimate.unknown)
        path = dynamics.path(estimate.point, self._mv, plan, estimate.push)
        changes = np.broadcast_to(np.eye(unknown, states + unknown, states), (len(plan), unknown, states + unknown))
        slopes, _ = dynamics.slopes(path, estimate.unknown).response(np.eye(states, states + unknown), changes)
        slopes = (slopes / np.sqrt(estimate.noise)[:, None]).reshape(-1, states + unknown)
        wanted = np.array([self._model.estimated.index(name) for name in design.parameters])
        cross = slopes @ estimate.covariance
        among = cross @ slopes.T
        if not np.isfinite(among).all():
            return path.outputs, np.full(path.outputs.shape, np.inf), 0.0
        before, cross = estimate.covariance[np.ix_(states + wanted, states + wanted)], cross[:, states + wanted]
        after = before - cross.T @ np.linalg.solve(among + np.eye(len(among)), cross)
        size = np.maximum(np.abs(estimate.point[estimate.unknown[wanted]]), np.sqrt(before.diagonal())) + 1e-150
        information = 1 / np.maximum(np.linalg.eigvalsh(after / np.outer(size, size)), 1e-30)
        sd = np.sqrt(np.abs(among.diagonal()).reshape(len(plan), -1) * estimate.noise)
        return path.outputs + estimate.offset[0], sd, CRITERIA[design.criterion](information)
