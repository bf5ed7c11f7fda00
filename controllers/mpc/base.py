"""What the predictive controllers share. They differ in how they estimate and predict."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.controller import Decision, Sample
from controllers.mpc.feedforward import Feedforward, expected_disturbances
from controllers.mpc.filters import Filter, gains
from controllers.mpc.layout import Layout
from controllers.mpc.objective import Goal, Objective, Room
from controllers.mpc.reference import Reference
from controllers.mpc.targets import resting_inputs
from controllers.qp.problem import SolveError
from controllers.qp.solver import Solver
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.models.model import Model


class Mpc(ABC):
    """tau_r filters the set-points, tau_d the measured disturbances and tau_u the innovations."""

    _filters: tuple[Reference, Feedforward] | None  # only while in control

    def __init__(self, model: Model, tuning: Tuning) -> None:
        self._model = model
        self._forget()
        self.retune(tuning)

    @property
    def tuning(self) -> Tuning:
        return self._tuning

    def retune(self, tuning: Tuning) -> None:
        layout = Layout.of(self._model, tuning)
        tuning = layout.complete(tuning)
        assert tuning.horizon and tuning.moves
        self._layout, self._tuning = layout, tuning
        self._horizon, self._moves = horizon, moves = tuning.horizon, tuning.moves
        cv, every = tuning.cv.values(), tuning.sample_time
        dv = [list(tuning.dv.values())[index] for index in layout.dv_modelled]
        outputs = [tuning.cv[name] for name in self._model.signals.outputs]
        self._setpoint_lag = Filter(*gains([v.tau_r for v in cv], [v.type_r for v in cv], every), horizon)
        self._disturbance_lag = Filter(*gains([v.tau_d for v in dv], [v.type_d for v in dv], every), horizon)
        self._correction = gains([v.tau_u for v in outputs], [v.type_u for v in outputs], every)
        self._objective = Objective(tuning, layout, horizon, moves)
        self._solver = Solver(tuning.solver)

    def step(self, sample: Sample) -> Decision:
        held = sample.mv[None].repeat(self._moves, axis=0)
        if not sample.active:
            self._filters = None
        try:
            with np.errstate(all="ignore"):
                return self._decide(sample, held)
        except SolveError as error:
            return self._failed(sample, str(error))

    def _failed(self, sample: Sample, reason: str) -> Decision:
        self._forget()  # whatever spoilt this sample may sit in the state
        held = np.tile(sample.mv, (self._moves, 1))
        return Decision(sample.mv, held, np.tile(sample.cv, (self._horizon, 1)), sample.cv, 0.0, reason)

    @abstractmethod
    def _decide(self, sample: Sample, held: Array) -> Decision:
        """`held` is the plan that moves nothing."""

    def _forget(self) -> None:
        self._filters = None

    def _values(self, sample: Sample, first: bool) -> Array:
        """The sample in the model's columns. Only the first has no NaN."""
        layout = self._layout
        values = np.empty(len(self._model.centre))
        values[layout.cv_columns] = sample.cv
        values[layout.mv_columns] = sample.mv
        values[layout.dv_columns] = sample.dv[layout.dv_modelled]
        if not first:
            return values
        if np.isnan(sample.cv if sample.controlled is None else sample.cv[sample.controlled]).any():
            raise SolveError("the estimator needs a good reading of each controlled variable to start from")
        return np.where(np.isnan(values), self._model.centre, values)

    def _disturbances(self, sample: Sample, history: Array) -> Array:
        forecast = None if sample.forecast is None else sample.forecast[:, self._layout.dv_modelled]
        return expected_disturbances(history[-1, self._layout.dv_columns], forecast, self._horizon)

    def _goal(
        self, sample: Sample, room: Room, history: Array, disturbances: Array, effect: Callable[[Array], Array]
    ) -> tuple[Array, Goal]:
        """The reference now, and what the plan is judged against. `Feedforward.advance` explains `effect`."""
        outputs = history[-1, self._layout.cv_columns]
        self._filters = reference, feedforward = self._filters or (
            Reference(self._layout.dead_time, outputs),
            Feedforward(self._layout, history, self._model.spread),
        )
        setpoints = sample.setpoints
        if sample.controlled is not None:
            setpoints = np.where(sample.controlled, setpoints, np.nan)
        now, wanted = reference.advance(self._setpoint_lag, setpoints, outputs)
        if disturbances.size:
            # Asking the filtered prediction to meet the reference is asking the real one to meet this.
            wanted = wanted - feedforward.advance(self._disturbance_lag, disturbances, effect)
        limits = self._objective.limits(sample.controlled)
        return now, Goal(sample.mv, outputs, wanted, room, ~np.isnan(setpoints[0]), limits, sample.mv, sample.overdue)

    def _with_targets(self, goal: Goal, x: Array, outputs: Array, response: Array) -> Goal:
        """Adds where the inputs with a target should rest, from moves `x` that give `outputs`."""
        gain = response[-1, :, : len(goal.start)] / self._layout.mv_scale
        # A set-point counts as far as the limits allow it, and so does an output that has only limits.
        error = np.clip(np.where(goal.tracked, goal.reference[-1], outputs[-1]), *goal.limits) - outputs[-1]
        error = np.where(goal.tracked | (error != 0), error, np.nan)
        bounds = goal.start + goal.room.low[-1], goal.start + goal.room.high[-1]
        inputs = self._objective.plan(goal.start, x)[-1]
        return replace(goal, rest=resting_inputs(self._tuning, self._layout, inputs, bounds, gain, error))
