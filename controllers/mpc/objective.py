"""The MPC problem: the objective, the limits and their slacks, for any way of predicting."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.controller import Sample
from controllers.mpc.layout import Layout
from controllers.qp.problem import Problem
from controllers.tuning import Tuning
from identification.dataset import Array, Mask

LIMIT_WEIGHT = 30.0  # on the violation of a soft limit, against 1 on an error of the same size
LEAST_MOVE_WEIGHT = 1e-4  # keeps the problem strictly convex
CONCEDED = 0.05  # of a typical change: a smaller violation is only the give of a soft limit


@dataclass(frozen=True, eq=False)
class Room:
    """Bounds (moves, mv) on the plan less its start, and on each move."""

    low: Array
    high: Array
    fall: Array  # 0 or less
    rise: Array


@dataclass(frozen=True, eq=False)
class Goal:
    """What one sample's plan is judged against."""

    start: Array  # (mv,) the inputs read back
    present: Array  # (cv,) the outputs now
    reference: Array  # (horizon, cv) where the outputs should be
    room: Room
    tracked: Mask  # (cv,) false for a variable without a set-point
    limits: tuple[Array, Array]  # (cv,) each
    rest: Array  # (mv,) where the inputs with a target should be
    overdue: Callable[[], bool]
    has_rest: bool = True  # false: the inputs' targets do not count yet
    members: tuple[Array, Array] | None = None  # further predictions, free + response · x, that must keep the limits
    terminal: tuple[Array, Array] | None = None  # the cost gains ‖offset + rows · x‖²


class Objective:
    """Banerjee et al. 2025, equations 33 to 36, with the output limits softened.

    The variables x are the moves (moves · mv) in units of `mv_scale`, then a slack for each step of each
    output that has a limit. With a slack for each step, a violation that cannot be helped excuses no other.
    """

    def __init__(self, tuning: Tuning, layout: Layout, horizon: int, moves: int) -> None:
        cv, mv = tuning.cv.values(), tuning.mv.values()
        self._cv_scale, self._mv_scale = layout.cv_scale, layout.mv_scale
        self._cv_weight = np.array([v.weight for v in cv]) / layout.cv_scale
        self._cv_min, self._cv_max = np.array([(v.min, v.max) for v in cv]).T
        self._limited = np.flatnonzero(np.isfinite(self._cv_min) | np.isfinite(self._cv_max))
        self.has_limits = bool(len(self._limited))
        self._limit_weight = LIMIT_WEIGHT * max(1.0, *(v.weight for v in cv))
        self._mv_min, self._mv_max, self._max_move = np.array([(v.min, v.max, v.max_move) for v in mv]).T
        self._counts = np.arange(1, moves + 1)[:, None]

        self.size = size = moves * len(mv)
        self._sums = np.kron(np.tri(moves), np.eye(len(mv)))
        self._move_weight = np.tile([max(v.move_weight, LEAST_MOVE_WEIGHT) for v in mv], moves)
        self.has_targets = any(v.target is not None for v in mv)
        self._target_weight = np.array([0.0 if v.target is None else v.target_weight for v in mv])
        self._target_rows = np.tile(self._target_weight, moves)[:, None] * self._sums
        slacks = horizon * len(self._limited)
        self._hessian = np.eye(size + slacks)
        self._hessian[:size, :size] = np.diag(self._move_weight**2) + self._target_rows.T @ self._target_rows
        self._rows = np.zeros((2 * size + slacks, size + slacks))
        self._rows[: 2 * size, :size] = np.vstack([np.eye(size), self._sums])
        self._rows[2 * size :, size:] = np.eye(slacks) / self._limit_weight
        self._rise = np.tile(self._max_move, (moves, 1))
        self._fall = -self._rise

    def plan(self, start: Array, x: Array) -> Array:
        """The inputs (moves, mv) that the moves lead to."""
        return start + x.reshape(-1, len(start)).cumsum(axis=0) * self._mv_scale

    def nearest(self, start: Array, room: Room, plan: Array) -> Array:
        """Moves from `start` that follow `plan` as far as the limits allow."""
        path = np.concatenate([0 * start[None], np.minimum(np.maximum(plan - start, room.low), room.high)])
        moves = path[1:] - path[:-1]
        if ((moves < room.fall) | (moves > room.rise)).any():
            for step in range(len(moves)):
                moves[step] = np.minimum(np.maximum(path[step + 1] - path[step], room.fall[step]), room.rise[step])
                path[step + 1] = path[step] + moves[step]
        return (moves / self._mv_scale).ravel()

    def cost(self, goal: Goal, x: Array, outputs: Array) -> float:
        """The objective of moves that give `outputs` (horizon, cv), with the best slacks."""
        violation = _violation(goal, outputs)
        if goal.members is not None:
            violation = np.maximum(violation, _violation(goal, goal.members[0] + goal.members[1] @ x).max(axis=0))
        terms = (
            (outputs - goal.reference) * (self._cv_weight * goal.tracked),
            violation * (self._limit_weight / self._cv_scale),
            x * self._move_weight,
            (self._target_rows @ x + self._target_error(goal)) * goal.has_rest,
        )
        return sum(float(np.vdot(term, term)) for term in terms)

    def slopes(self, goal: Goal, x: Array, outputs: Array, response: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of `cost`, in which the limits are exterior penalties."""
        past = outputs - np.clip(outputs, *goal.limits)
        tracking, limiting = (self._cv_weight * goal.tracked) ** 2, (self._limit_weight / self._cv_scale) ** 2
        rows, targets = response.reshape(-1, self.size), self._target_rows * goal.has_rest
        gradient = (tracking * (outputs - goal.reference) + limiting * past).ravel() @ rows
        gradient += self._move_weight**2 * x + (targets @ x + self._target_error(goal)) @ targets
        hessian = (rows.T * (tracking + limiting * (past != 0)).ravel()) @ rows
        return 2 * gradient, 2 * (hessian + np.diag(self._move_weight**2) + targets.T @ targets)

    def offset(self, goal: Goal, outputs: Array, step: int) -> Array:
        """The weighted errors from the set-points, as far as the limits allow them, at one step of the horizon."""
        reachable = np.clip(goal.reference[step], *goal.limits)
        return (outputs[step] - reachable) * self._cv_weight * goal.tracked

    def conceded(self, goal: Goal, outputs: Array) -> Mask | None:
        """The limits that the outputs (horizon, cv) break."""
        return _violation(goal, outputs).max(axis=0) > CONCEDED * self._cv_scale if self.has_limits else None

    def problem(self, goal: Goal, free: Array, response: Array) -> Problem:
        """The QP for outputs = free + response · x, with `response` of shape (horizon, cv, size)."""
        size, limited = self.size, self._limited
        weight = self._cv_weight * goal.tracked
        weighted = (response * weight[:, None]).reshape(-1, size)
        hessian = self._hessian.copy()
        hessian[:size, :size] += weighted.T @ weighted
        gradient = np.zeros(len(hessian))
        gradient[:size] = ((free - goal.reference) * weight).ravel() @ weighted
        if self.has_targets:
            gradient[:size] += self._target_error(goal) @ self._target_rows

        if goal.terminal is not None:
            offset, terminal = goal.terminal
            hessian[:size, :size] += terminal.T @ terminal
            gradient[:size] += offset @ terminal

        room = goal.room
        lower = [(np.concatenate([room.fall, room.low]) / self._mv_scale).ravel()]
        upper = [(np.concatenate([room.rise, room.high]) / self._mv_scale).ravel()]
        rows = self._rows
        if len(limited) and goal.members is not None:
            rows, least = self._for_each(
                goal, np.vstack([free[None], goal.members[0]]), np.vstack([response[None], goal.members[1]])
            )
            lower.append(least)
            upper.append(np.full(len(least), np.inf))
        elif len(limited):
            rows = rows.copy()
            rows[2 * size :, :size] = (response / self._cv_scale[:, None])[:, limited].reshape(-1, size)
            lower.append(((goal.limits[0] - free) / self._cv_scale)[:, limited].ravel())
            upper.append(((goal.limits[1] - free) / self._cv_scale)[:, limited].ravel())
        return Problem(hessian, gradient, rows, np.concatenate(lower), np.concatenate(upper))

    def room(self, sample: Sample) -> Room:
        """An input outside its limits returns at its move limit, so a plan always exists.

        A direction that is barred now is barred for the whole plan, which must not count on coming back.
        """
        start, movable = sample.mv, sample.movable
        fall, rise = self._fall, self._rise
        low, high = self._mv_min - start, self._mv_max - start
        if sample.reach is None:
            down, up = self._counts * fall, self._counts * rise
        else:
            # Only the first move's bounds are exact. A later one's depend on where the plan has got to.
            down, up = reach = sample.reach[:, : len(fall)]
            steps = np.nan_to_num(np.abs(np.diff(reach, axis=1, prepend=0)), nan=np.inf, posinf=np.inf)
            fall, rise = np.maximum.accumulate(steps, axis=1) * [[[-1]], [[1]]]
        bounds = [np.minimum(low, up), np.maximum(high, down), fall, rise]
        if movable is not None and not movable.all():
            floor, ceiling = np.where(movable, [[-np.inf], [np.inf]], 0.0)
            bounds = [np.clip(bound, floor, ceiling) for bound in bounds]
        return Room(*bounds)

    def limits(self, controlled: Mask | None) -> tuple[Array, Array]:
        if controlled is None:
            return self._cv_min, self._cv_max
        return np.where(controlled, self._cv_min, -np.inf), np.where(controlled, self._cv_max, np.inf)

    def _for_each(self, goal: Goal, free: Array, response: Array) -> tuple[Array, Array]:
        """All rows, and the lower bounds of those on the outputs. The predictions share a slack for each step."""
        size, limited = self.size, self._limited
        scale = self._cv_scale[limited]
        rows = np.empty((2 * size + 2 * free[..., limited].size, self._rows.shape[1]))
        rows[: 2 * size] = self._rows[: 2 * size]
        sides = rows[2 * size :].reshape(2, len(free), -1, rows.shape[1])
        sides[0, ..., :size] = (response.take(limited, axis=2) / scale[:, None]).reshape(len(free), -1, size)
        sides[1, ..., :size] = -sides[0, ..., :size]
        sides[..., size:] = self._rows[2 * size :, size:]
        least = np.array([goal.limits[0] - free, free - goal.limits[1]]).take(limited, axis=3) / scale
        return rows, least.ravel()

    def _target_error(self, goal: Goal) -> Array:
        error = (goal.start - goal.rest) / self._mv_scale * self._target_weight
        return error[None].repeat(len(self._counts), axis=0).ravel()


def _violation(goal: Goal, outputs: Array) -> Array:
    return np.maximum(np.maximum(goal.limits[0] - outputs, outputs - goal.limits[1]), 0.0)
