"""Measured disturbances: their forecast, and the slower version of it that the objective sees."""

from collections.abc import Callable

import numpy as np

from controllers.mpc.filters import Filter
from controllers.mpc.layout import Layout
from identification.dataset import Array


def expected_disturbances(now: Array, forecast: Array | None, horizon: int) -> Array:
    """The disturbances (horizon, dv) from sample k on, or one row for all: the reading, then the forecast."""
    if forecast is None:
        return now[None]
    path = np.vstack([now, forecast, np.full((horizon, len(now)), np.nan)])[:horizon]
    latest = np.maximum.accumulate(np.arange(horizon)[:, None] * ~np.isnan(path), axis=0)
    return np.take_along_axis(path, latest, axis=0)


class Feedforward:
    """Banerjee et al.'s Filter II, equations 23 and 24, kept as its difference from Filter I.

    The difference is driven only by the filtered disturbance's lag behind the real one, so it decays to
    zero. Two separate filters drift apart when the model changes each sample, and leave an offset.
    """

    def __init__(self, layout: Layout, history: Array, spread: Array) -> None:
        self._layout = layout
        self._state = np.array([history[-1, layout.dv_columns], np.zeros(len(layout.dv_columns))])
        self._difference = np.zeros(history.shape)
        self._negligible = 1e-9 * spread
        self._is_still = True

    def advance(self, lag: Filter, disturbances: Array, effect: Callable[[Array], Array]) -> Array:
        """The filtered prediction less the unfiltered one (horizon, cv).

        `effect` gives the outputs' change (horizon, outputs) for a change of the past and the future disturbances.
        """
        layout, depth = self._layout, len(self._difference)
        if self._is_still and disturbances.tobytes() == self._state[0].tobytes():
            return np.zeros((lag.horizon, len(layout.cv_columns)))
        change = np.zeros((depth + lag.horizon, len(self._negligible)))
        change[:depth] = self._difference
        change[depth - 1 : -1, layout.dv_columns] = lag.ahead(self._state, disturbances) - disturbances
        self._state = lag.advance(self._state, disturbances[0])
        self._is_still = not (np.abs(change) > self._negligible).any()
        if not self._is_still:
            change[depth:, : len(layout.cv_columns)] = effect(change)
            self._difference = change[1 : depth + 1]
        return change[depth:].take(layout.cv_columns, axis=1)
