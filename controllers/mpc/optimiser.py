"""Finding the best moves for a nonlinear model, by a few quadratic programs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controllers.mpc.objective import Goal, Objective
from controllers.mpc.prediction import Predictor, Trajectory
from controllers.mpc.trust import OFFSET, LastingOffset
from controllers.qp.solver import Solver
from identification.dataset import Array

ITERATIONS = 4  # at most. Most samples need one, since they start from the last plan
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
SUFFICIENT = 0.25  # the share of the promised fall in cost that a step must deliver
CLOSE, NEGLIGIBLE = (0.1, 1e-4)  # a cost this near to the promised one, relatively or absolutely, ends the search
SUSPICIOUS = 0.05  # a cost, in squared standard deviations, that may mean a local minimum
CURED = 0.25  # the share of an offset that counts as gone


@dataclass(frozen=True, eq=False)
class Attempt:
    """Moves, and what the model says they lead to."""

    x: Array
    trajectory: Trajectory
    outputs: Array
    trapped: bool = False  # an offset lasts, for which the nonlinear model is to blame


Simulate = Callable[[Array, Array], Trajectory]  # from moves, and a guess of the outputs


class Optimiser:
    def __init__(self, objective: Objective, predictor: Predictor, solver: Solver) -> None:
        self._objective, self._predictor, self._solver = objective, predictor, solver
        self._lasting = LastingOffset()

    def best(self, goal: Goal, start: Attempt, simulate: Simulate) -> Attempt:
        if self._predictor.is_linear:
            direction, change = self._step(goal, start, self._predictor.response(start.trajectory))
            return Attempt(start.x + direction, start.trajectory, start.outputs + change)
        best = self._descend(goal, start, simulate)
        lasting = self._lasting.update(self._objective.offset(goal, goal.present[None], 0), len(goal.reference))
        if lasting or self._cost(goal, best) > SUSPICIOUS:
            return self._escape(goal, start, best, simulate, lasting)
        return best

    def _escape(self, goal: Goal, other: Attempt, best: Attempt, simulate: Simulate, lasting: float) -> Attempt:
        """Where the plant is nearly flat a local slope can have the wrong sign, and hold the plan with an offset.

        The linear part knows the way out, so its plan is a further start. If that leads back, it is followed on
        from where the nonlinear model says that it ends.
        """
        promised = np.inf
        for _ in range(ITERATIONS):
            direction, change = self._step(goal, other, self._predictor.linear_response)
            promised = min(promised, self._final_offset(goal, other.outputs + change))
            other = _attempt(other.x + direction, other.outputs + change, simulate)
            if finite := np.isfinite(other.outputs).all():
                best = min(best, self._descend(goal, other, simulate), key=lambda found: self._cost(goal, found))
            left = self._final_offset(goal, best.outputs)
            if not finite or left < OFFSET or promised > CURED * left:
                break
        needless = promised < CURED * max(lasting, left if left >= OFFSET else 0.0)
        return replace(best, trapped=needless or (left >= OFFSET and self._predictor.runs_away(best.trajectory)))

    def _final_offset(self, goal: Goal, outputs: Array) -> float:
        return float(np.linalg.norm(self._objective.offset(goal, outputs, -1)))

    def _descend(self, goal: Goal, now: Attempt, simulate: Simulate) -> Attempt:
        """Gauss-Newton steps, each taken only as far as the nonlinear model confirms it."""
        for _ in range(ITERATIONS):
            direction, change = self._step(goal, now, self._predictor.response(now.trajectory))
            before = self._cost(goal, now)
            promised = self._objective.cost(goal, now.x + direction, now.outputs + change)
            for length in STEP_LENGTHS:
                trial = _attempt(now.x + length * direction, now.outputs + length * change, simulate)
                after = self._cost(goal, trial)
                if before - after >= SUFFICIENT * length * (before - promised) - 1e-12:
                    break
            else:
                break
            now = trial
            if after - promised <= CLOSE * promised + NEGLIGIBLE:
                break
        return now

    def _step(self, goal: Goal, now: Attempt, response: Array) -> tuple[Array, Array]:
        """The QP's change of the moves, and of the outputs if they were linear in them."""
        problem = self._objective.problem(goal, now.outputs - response @ now.x, response)
        direction = self._solver.solve(problem)[: len(now.x)] - now.x
        return direction, response @ direction

    def _cost(self, goal: Goal, attempt: Attempt) -> float:
        return self._objective.cost(goal, attempt.x, attempt.outputs)


def _attempt(x: Array, guess: Array, simulate: Simulate) -> Attempt:
    trajectory = simulate(x, guess)
    return Attempt(x, trajectory, trajectory.outputs)
