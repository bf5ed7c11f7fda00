"""The steady-state target layer: where the loop is to come to rest, rank by rank."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from controllers.mpc.layout import Layout
from controllers.qp.problem import Problem, SolveError
from controllers.qp.solver import Solver
from controllers.tuning import Tuning
from identification.dataset import Array, Indices, Mask

# In typical changes:
LEEWAY = 1e-5  # that a lower rank may take from a higher one, so that the solver has room
GIVEN_UP = 0.01
BINDS = 1e-3
RESTRAINT = 1e-8  # on the squared moves, which makes each answer unique
COST_RESTRAINT = 1e-4  # and against the costs. It is centred on the present inputs, so it leaves the optimum exact
MOST_SCHEDULED = 4  # sets of set-points within the horizon that each get a target
Bounds = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Outlook:
    """Under `inputs` the outputs settle at `outputs`, and `gain` (cv, mv) holds there. A level has its rise."""

    inputs: Array
    outputs: Array
    gain: Array


@dataclass(frozen=True, eq=False)
class Steady:
    inputs: Array
    outputs: Array  # NaN for one that integrates
    given_up: Mask  # (3, cv) its min, its max, its set-point
    binding: Mask  # (2, cv + mv) it rests at its min, at its max


class Targets:
    """Each rank's limits are met as well as they can be, and then its set-points. What that took is never taken back.

    The freedom that is left goes to the inputs' targets, then to the costs, and then to moving least.
    """

    def __init__(self, tuning: Tuning, layout: Layout) -> None:
        cv, mv = tuning.cv.values(), tuning.mv.values()
        self._layout, self._solver = layout, Solver("daqp")
        self._ranks = np.array([(v.rank or np.inf, v.setpoint_rank or v.rank or np.inf) for v in cv]).T
        self._weight = np.array([v.weight for v in cv])
        self._cv_cost = np.array([v.cost or 0.0 for v in cv]) * ~layout.integrating
        self._mv_cost = np.array([v.cost or 0.0 for v in mv])
        self._target = np.array([np.nan if v.target is None else v.target for v in mv])
        self._target_weight = np.array([v.target_weight for v in mv])
        self._rules = bool(np.isfinite(self._ranks).any() or self._cv_cost.any() or self._mv_cost.any())
        self.are_set = self._rules or not np.isnan(self._target).all()
        # A level must balance, and its rise counts by where it leads within a time constant.
        self._scale = layout.cv_scale / np.where(layout.integrating, layout.lag, 1.0)

    def aim(
        self, outlook: Outlook, setpoints: Array, limits: Bounds, bounds: Bounds, now: Array, worth: Array | float
    ) -> tuple[Steady, Array, Bounds]:
        """The target, and the set-points (rows, cv) and limits that lead to it. `bounds` and `now` are the inputs'.

        `worth` multiplies each cost. Without ranks or costs the two come back as they came.
        """
        if not np.isfinite(outlook.outputs).all() or not np.isfinite(outlook.gain).all():
            raise SolveError("the model has no finite steady state")
        steady = self.steady(outlook, setpoints[0], limits, bounds, now, worth)
        if not self._rules:
            return steady, setpoints, limits
        reachable = np.tile(self._reachable(steady, setpoints[0], limits), (len(setpoints), 1))
        changes = np.flatnonzero(np.nan_to_num(np.diff(setpoints, axis=0)).any(axis=1)) + 1
        for row in changes[: MOST_SCHEDULED - 1]:
            later = self.steady(outlook, setpoints[row], limits, bounds, now, worth)
            aim = self._reachable(later, setpoints[row], limits)
            reachable[row:] = np.where(np.isnan(aim + reachable[0]), reachable[0], aim)
        # A limit that is given up would go on pulling with its great weight, so a set-point takes its place.
        low = np.where(steady.given_up[0], -np.inf, np.fmin(limits[0], steady.outputs))
        high = np.where(steady.given_up[1], np.inf, np.fmax(limits[1], steady.outputs))
        return steady, reachable, (low, high)

    def steady(
        self, outlook: Outlook, setpoints: Array, limits: Bounds, bounds: Bounds, now: Array, worth: Array | float = 1.0
    ) -> Steady:
        """The unknowns are the moves from `now`, and each row is an input or an output, all in typical changes."""
        ramps, mv_scale, count = self._layout.integrating, self._layout.mv_scale, len(setpoints)
        scale = np.concatenate([self._scale, mv_scale])
        origin = np.concatenate([outlook.outputs + outlook.gain @ (now - outlook.inputs), now])
        rows = np.vstack([outlook.gain, np.eye(len(now))]) * mv_scale / scale[:, None]
        wishes = np.array([*limits, np.clip(setpoints, *limits)])
        wishes = (np.where(ramps & np.isfinite(wishes), 0.0, wishes) - origin[:count]) / self._scale
        ends = (np.array(bounds) - now) / mv_scale
        kept = np.hstack([np.full((2, count), [[-np.inf], [np.inf]]), ends])
        x = np.clip(0.0, *ends)
        for places, low, high, weights in self._levels(wishes, (self._target - now) / mv_scale):
            if (np.abs(rows[places] @ x - np.clip(rows[places] @ x, low, high)) > LEEWAY).any():
                x = self._best(x, rows, kept, RESTRAINT, 0 * x, (rows[places], low, high, weights / weights.max()))
            reached = rows[places] @ x
            kept[0, places] = np.maximum(kept[0, places], np.minimum(low, reached) - LEEWAY)
            kept[1, places] = np.minimum(kept[1, places], np.maximum(high, reached) + LEEWAY)
        prices = (np.concatenate([self._cv_cost, self._mv_cost]) * scale * worth) @ rows
        if prices.any():
            x = self._best(x, rows, kept, COST_RESTRAINT, prices / np.abs(prices).max())
        else:
            x = self._best(x, rows, kept, 1.0, 0 * x)
        reached = rows @ np.clip(x, *ends)
        past = reached[:count] - wishes
        given_up = np.array([-past[0], past[1], np.abs(past[2]) * (self._weight > 0)]) > GIVEN_UP
        binding = np.abs(reached - np.hstack([wishes[:2], ends])) < BINDS
        binding[:, :count] &= ~ramps
        values = origin + reached * scale
        return Steady(values[count:], np.where(ramps, np.nan, values[:count]), given_up, binding)

    def _levels(self, wishes: Array, targets: Array) -> Iterator[tuple[Indices, Array, Array, Array]]:
        """What is asked, the most important first: which rows, their bounds, and their weights."""
        low, high, setpoints = wishes
        for rank in np.unique(self._ranks):
            if len(at := np.flatnonzero((self._ranks[0] == rank) & (np.isfinite(low) | np.isfinite(high)))):
                yield at, low[at], high[at], np.ones(len(at))
            if len(at := np.flatnonzero((self._ranks[1] == rank) & ~np.isnan(setpoints) & (self._weight > 0))):
                yield at, setpoints[at], setpoints[at], self._weight[at]
        if len(at := np.flatnonzero(~np.isnan(targets) & (self._target_weight > 0))):
            yield len(low) + at, targets[at], targets[at], self._target_weight[at]

    def _best(
        self,
        x: Array,
        rows: Array,
        kept: Array,
        restraint: float,
        prices: Array,
        soft: tuple[Array, Array, Array, Array] | None = None,
    ) -> Array:
        """`x` keeps all that was gained before, so it stands if the solver fails."""
        held = np.isfinite(kept).any(axis=0)
        low, high = np.minimum(kept[0], rows @ x), np.maximum(kept[1], rows @ x)
        problem = Problem(np.eye(len(x)), prices / restraint, rows[held], low[held], high[held])
        if soft is not None:
            problem = problem.softened(*soft[:3], soft[3] / np.sqrt(restraint))
        with suppress(SolveError):
            return self._solver.solve(problem)[: len(x)]
        return x

    def _reachable(self, steady: Steady, setpoints: Array, limits: Bounds) -> Array:
        """NaN for an output that is left alone, as a level is if it cannot be balanced."""
        clipped, lost = np.clip(setpoints, *limits), steady.given_up.any(axis=0)
        priced = (self._cv_cost != 0) & (np.isfinite(limits[0]) | np.isfinite(limits[1]))
        moved = np.abs(steady.outputs - clipped) > 10 * LEEWAY * self._scale
        return np.where(lost | moved | priced, steady.outputs, clipped)
