"""The filters behind the three time constants."""

from collections.abc import Sequence

import numpy as np

from identification.compiled import compiled
from identification.dataset import Array


def gains(taus: Sequence[float | None], types: Sequence[int], sample_time: float) -> tuple[Array, Array]:
    """The level gain f = 1 − exp(−T/τ), and the slope gain: 0 for type 1 and f²/(2 − f) for type 2.

    Banerjee et al. 2025, equations 18, 20 and 25.
    """
    level = np.array([-np.expm1(-sample_time / tau) if tau else 1.0 for tau in taus])
    return level, np.where(np.array(types) == 2, level**2 / (2 - level), 0.0)


class Filter:
    """Low-pass filters, one for each variable, that can also run `horizon` samples ahead.

    With e = x − (level + slope), a sample adds slope + f·e to the level and f_slope·e to the slope.
    The state is an array (2, variables) of levels and slopes that the caller keeps.
    """

    def __init__(self, level_gain: Array, slope_gain: Array, horizon: int) -> None:
        self._gains, self.horizon = np.array([level_gain, slope_gain]), horizon
        # How the level decays (horizon, 2, variables) from a unit level and from a unit slope.
        self._decay, rest = np.empty((horizon, 2, len(level_gain))), np.zeros(len(level_gain))
        for start, state in enumerate(np.eye(2)[:, :, None] + rest):
            for step in range(horizon):
                state = self.advance(state, rest)
                self._decay[step, start] = state[0]

    def advance(self, state: Array, value: Array) -> Array:
        return _advance(state, np.array(value, float), self._gains)

    def ahead(self, state: Array, values: Array) -> Array:
        """The level after each sample of the horizon, for `values` with a row for each or one row for all."""
        return _ahead(state, np.array(values, float, order="C"), self._decay)


@compiled("f8[:, :]", "1", "2")
def _advance(state: Array, value: Array, gains: Array) -> Array:
    slope = state[1] * (gains[1] > 0)
    following = gains * (value - state[0] - slope) + slope
    following[0] += state[0]
    return following


@compiled("f8[:, :]", "2", "3")
def _ahead(state: Array, values: Array, decay: Array) -> Array:
    levels = values + decay[:, 0] * (state[0] - values[0]) + decay[:, 1] * state[1]
    if len(values) > 1:
        changes = values[1:] - values[:-1]
        for step in np.flatnonzero(np.abs(changes).sum(axis=1)):
            levels[step + 1 :] -= decay[: len(changes) - step, 0] * changes[step]
    return levels
