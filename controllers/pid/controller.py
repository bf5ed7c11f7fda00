"""One PID loop for each pair of a controlled and a manipulated variable."""

import numpy as np

from controllers.controller import Decision, Sample
from controllers.mpc.filters import gains
from controllers.pid.design import complete
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.models.model import Model

DERIVATIVE_GAIN = 10.0  # the most by which derivative action amplifies noise


class Pid:
    """u = gain·(r − y − derivative_time·dy/dt) + reset, where reset is the input read back, lagged by integral_time.

    This is external reset feedback. The integral follows what the plant really has, so no limit winds it up,
    whether it is here or in the PLC. The set-point passes tau_r, with a lead that undoes the loop's own tau_u.
    """

    def __init__(self, model: Model | None, tuning: Tuning) -> None:
        self._model = model
        count = len(tuning.cv)
        self._measured, self._slope = np.full(count, np.nan), np.zeros(count)
        self._reference = np.full(count, np.nan)  # NaN while a loop is open
        self._reset, self._action = np.zeros((2, count))
        self._gain = np.zeros(count)
        self.retune(tuning)

    @property
    def tuning(self) -> Tuning:
        return self._tuning

    def retune(self, tuning: Tuning) -> None:
        self._tuning = tuning = complete(self._model, tuning)
        cv, mv, every = tuning.cv.values(), tuning.mv.values(), tuning.sample_time

        def pace(taus: list[float | None]) -> Array:
            return gains(taus, [1] * len(taus), every)[0]

        self._paired = np.array([v.paired_with is not None and v.gain is not None for v in cv])
        self._inputs = np.array([list(tuning.mv).index(v.paired_with) if v.paired_with else 0 for v in cv])
        self._gain = np.array([v.gain or 0.0 for v in cv])
        self._derivative = np.array([v.derivative_time or 0.0 for v in cv]) / every
        self._reset_pace = pace([v.integral_time for v in cv])
        self._slope_pace = pace((self._derivative * every / DERIVATIVE_GAIN).tolist())
        self._setpoint_pace = pace([v.tau_r for v in cv])
        self._loop_pace = np.maximum(pace([v.tau_u for v in cv]), self._setpoint_pace / 3)
        self._cv_limits = np.array([(v.min, v.max) for v in cv]).T
        self._min, self._max, self._max_move = np.array([(v.min, v.max, v.max_move) for v in mv]).T
        self._retuned = True

    def step(self, sample: Sample) -> Decision:
        good = ~np.isnan(sample.cv)
        change = np.nan_to_num(sample.cv - self._measured)
        self._measured = measured = sample.cv
        self._slope += self._slope_pace * (change - self._slope)
        setpoints = np.clip(sample.setpoints[0], *self._cv_limits)
        closed = self._paired & ~np.isnan(setpoints) & sample.active
        if sample.controlled is not None:
            closed &= sample.controlled
        if sample.movable is not None:
            closed &= sample.movable[:, self._inputs].any(axis=0)
        closing = np.isnan(self._reference)
        reference = np.where(closed, np.where(closing, measured, self._reference), np.nan)
        self._reference = reference + self._setpoint_pace * (setpoints - reference)
        lead = (self._reference - reference) / self._loop_pace

        inputs = sample.mv[self._inputs]
        error = reference + lead - measured - self._derivative * self._slope
        self._reset = np.where(good, self._reset + self._reset_pace * (inputs - self._reset), self._reset)
        # Bumpless: on closing, and with other settings, the reset makes up the difference to the input in force.
        if self._retuned:
            self._reset, self._retuned = inputs - self._gain * self._action, False
        self._reset = np.where(closing, inputs + self._gain * self._derivative * self._slope, self._reset)
        acting = closed & good
        self._action = np.where(acting, error, self._action)

        wanted = sample.mv.copy()
        wanted[self._inputs[acting]] = (self._gain * error + self._reset)[acting]
        move = self._limited(sample, wanted) if sample.active else sample.mv
        shown = np.where(np.isnan(reference), measured, reference)
        return Decision(move, move[None], np.empty((0, len(measured))), shown)

    def _limited(self, sample: Sample, wanted: Array) -> Array:
        fall, rise = (-self._max_move, self._max_move) if sample.reach is None else sample.reach[:, 0]
        if sample.movable is not None:
            fall, rise = np.where(sample.movable, [fall, rise], 0.0)
        return sample.mv + np.clip(np.clip(wanted, self._min, self._max) - sample.mv, fall, rise)
