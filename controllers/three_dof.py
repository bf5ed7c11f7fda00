"""Three-degree-of-freedom MPC (Banerjee et al. 2025, Ind. Eng. Chem. Res. 64, 8847, section 3)."""

from dataclasses import replace

import numpy as np

from controllers.controller import Decision, Sample
from controllers.mpc.estimator import Estimator
from controllers.mpc.feedforward import Feedforward, expected_disturbances
from controllers.mpc.filters import Filter, gains
from controllers.mpc.layout import Layout
from controllers.mpc.objective import Goal, Objective
from controllers.mpc.optimiser import Attempt, Optimiser
from controllers.mpc.prediction import FrozenPredictor, Predictor, Trajectory
from controllers.mpc.reference import Reference
from controllers.mpc.targets import resting_inputs
from controllers.qp.problem import SolveError
from controllers.qp.solver import Solver
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.models.model import Model


class ThreeDofMpc:
    """tau_r filters the set-points, tau_d the measured disturbances and tau_u the innovations."""

    def __init__(self, model: Model, tuning: Tuning) -> None:
        self._model = model
        self._estimator: Estimator | None = None
        self._filters: tuple[Reference, Feedforward] | None = None  # only while in control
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
        frozen = tuning.prediction == "frozen" or self._model.method == "arx"
        self._predictor = (FrozenPredictor if frozen else Predictor)(self._model, layout, horizon, moves)
        self._objective = Objective(tuning, layout, horizon, moves)
        self._optimiser = Optimiser(self._objective, self._predictor, Solver(tuning.solver))
        self._last: Decision | None = None
        self._ahead: Array | None = None

    def step(self, sample: Sample) -> Decision:
        held = sample.mv[None].repeat(self._moves, axis=0)
        try:
            with np.errstate(all="ignore"):
                self._last = self._decide(sample, held)
        except SolveError as error:
            # Start afresh at the next sample: whatever spoilt this one may sit in the state.
            self._estimator = self._filters = self._last = self._ahead = None
            return Decision(sample.mv, held, np.tile(sample.cv, (self._horizon, 1)), sample.cv, 0.0, str(error))
        return self._last

    def _decide(self, sample: Sample, held: Array) -> Decision:
        layout, objective, last = self._layout, self._objective, self._last
        estimator = self._observe(sample)
        forecast = None if sample.forecast is None else sample.forecast[:, layout.dv_modelled]
        disturbances = expected_disturbances(estimator.history[-1, layout.dv_columns], forecast, self._horizon)

        def simulate(x: Array, guess: Array | None) -> Trajectory:
            return self._predictor.predict(estimator, objective.plan(sample.mv, x), disturbances, guess)

        room = objective.room(sample.mv, sample.movable)
        if sample.active and not self._predictor.is_linear:
            x = objective.nearest(sample.mv, room, held if last is None else _shifted(last.plan))
            nominal = simulate(x, None if last is None else _shifted(last.prediction))
        else:
            x = np.zeros(objective.size)
            nominal = self._predictor.predict(estimator, held, disturbances, None)
        if not np.isfinite(nominal.outputs).all():
            raise SolveError("the model's prediction is not finite")
        outputs = estimator.history[-1, layout.cv_columns]
        if not sample.active:
            self._filters = self._ahead = None
            return Decision(sample.mv, held, nominal.outputs, outputs, estimator.trust)

        self._filters = reference, feedforward = self._filters or (
            Reference(layout.dead_time, outputs),
            Feedforward(layout, estimator.history, self._model.spread),
        )
        setpoints = sample.setpoints
        if sample.controlled is not None:
            setpoints = np.where(sample.controlled, setpoints, np.nan)
        now, wanted = reference.advance(self._setpoint_lag, setpoints, outputs)
        # Asking the filtered prediction to meet the reference is asking the real one to meet this.
        wanted = wanted - feedforward.advance(self._disturbance_lag, disturbances, self._predictor, nominal)
        start = Attempt(x, nominal, nominal.outputs)
        goal = Goal(sample.mv, wanted, room, ~np.isnan(setpoints[0]), objective.limits(sample.controlled), sample.mv)
        if objective.has_targets:
            goal = replace(goal, rest=self._rest(goal, start))
        best = self._optimiser.best(goal, start, simulate)
        if not self._predictor.is_linear:
            self._ahead = self._predictor.last_point(best.trajectory)
        plan = objective.plan(sample.mv, best.x)
        return Decision(plan[0], plan, best.outputs, now, estimator.trust)

    def _rest(self, goal: Goal, start: Attempt) -> Array:
        gain = self._predictor.response(start.trajectory)[-1, :, : len(goal.start)] / self._layout.mv_scale
        error = np.where(goal.tracked, goal.reference[-1] - start.outputs[-1], np.nan)
        bounds = goal.start + goal.room.low[-1], goal.start + goal.room.high[-1]
        inputs = self._objective.plan(goal.start, start.x)[-1]
        return resting_inputs(self._tuning, self._layout, inputs, bounds, gain, error)

    def _observe(self, sample: Sample) -> Estimator:
        layout = self._layout
        values = np.empty(len(self._model.centre))
        values[layout.cv_columns] = sample.cv
        values[layout.mv_columns] = sample.mv
        values[layout.dv_columns] = sample.dv[layout.dv_modelled]
        if self._estimator is not None:
            self._estimator.update(values, self._correction, self._ahead)
        elif np.isnan(sample.cv if sample.controlled is None else sample.cv[sample.controlled]).any():
            raise SolveError("the estimator needs a good reading of each controlled variable to start from")
        else:
            values = np.where(np.isnan(values), self._model.centre, values)
            self._estimator = Estimator(self._model, values, layout.mv_columns)
        return self._estimator


def _shifted(rows: Array) -> Array:
    return np.concatenate([rows[1:], rows[-1:]])
