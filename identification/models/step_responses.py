"""One output's step responses as a difference equation: a long memory of the inputs, and one pole for the tail."""

from dataclasses import dataclass

import numpy as np
import scipy

from identification.dataset import Array, IdentificationError
from identification.models.model import LONGEST_LAG, Regressors
from identification.models.state_space import StateSpace

CLOSE, TOLERABLE = 1e-3, 2e-2  # the largest error in a step response, as a share of that response
SEEN = 2 * LONGEST_LAG  # samples over which it is judged
RAMP = 20  # samples of a ramp that count as its size


@dataclass(frozen=True, eq=False)
class StepResponses:
    """It serves where no short equation is exact: for tables, for integrators, and for dozens of lags in one output."""

    steps: Array  # (SEEN, drivers) from sample 1
    final: Array  # (drivers,) the gain, or the slope of a ramp
    pole: float  # 1 for an output that integrates

    @classmethod
    def of(cls, system: StateSpace | None, tables: Array, integrates: bool) -> "StepResponses":
        """The sum of a system's responses and of `tables` (SEEN, drivers)."""
        steps = tables if system is None else tables + system.step_response(SEEN, tables.shape[1])
        if integrates:
            return cls(steps, steps[-1] - steps[-2], 1.0)
        if system is None:
            return cls(steps, steps[-1], 0.0)
        gain = system.frequency_response(np.ones(1), tables.shape[1])[0, 0].real
        return cls(steps, tables[-1] + gain, system.radius)

    @property
    def sizes(self) -> Array:
        """How far a unit step of each driver moves the output."""
        if self.pole < 1:
            return np.maximum(np.abs(self.steps).max(axis=0), np.abs(self.final))
        return RAMP * np.abs(np.diff(self.steps, axis=0, prepend=0)).max(axis=0)

    def equations(self) -> tuple[Regressors, Array]:
        """What is cut off goes into the last weight, so the gain is exact."""
        poles = np.convolve([1, -1], [1, -self.pole])
        weights = scipy.signal.lfilter(poles, 1, self.steps, axis=0)
        total = self.final * (1 - self.pole if self.pole < 1 else 1.0)
        for depth in np.unique(np.geomspace(2, LONGEST_LAG, 40).round().astype(int)):
            kept = weights * (np.arange(SEEN) < depth)[:, None]
            kept[depth - 1] += total - kept.sum(axis=0)
            error = np.abs(scipy.signal.lfilter([1.0], poles, kept, axis=0) - self.steps).max(axis=0)
            if (error <= CLOSE * self.sizes).all():
                break
        if not (error <= TOLERABLE * self.sizes).all():
            raise IdentificationError(f"it takes over {LONGEST_LAG} samples to settle; sample it more slowly")
        drivers, lags = np.nonzero(np.abs(kept.T) > 1e-12 * self.sizes[:, None])
        terms = ((0, 1), *zip((drivers + 1).tolist(), (lags + 1).tolist(), strict=True))
        return Regressors(terms), np.concatenate([[self.pole], kept[lags, drivers]])[None]
