"""The reference trajectory: the set-points, filtered by tau_r and delayed by each output's dead time."""

import numpy as np

from controllers.mpc.filters import Filter
from identification.dataset import Array, Indices


class Reference:
    """An output cannot answer within its dead time. An undelayed reference would run ahead, and the
    controller would jump to catch it up instead of following tau_r. A scheduled set-point is known early, so
    it enters the filter a dead time ahead and arrives on time.
    """

    def __init__(self, dead_time: Indices, outputs: Array) -> None:
        self._dead_time = dead_time
        self._state = np.array([outputs, np.zeros(len(outputs))])
        self._past = np.tile(outputs, (dead_time.max() + 1, 1))

    def advance(self, lag: Filter, setpoints: Array, outputs: Array) -> tuple[Array, Array]:
        """The reference now, and over the horizon. Without a set-point it rests on the output."""
        if len(setpoints) > 1:
            rows = np.minimum(np.arange(lag.horizon)[:, None] + self._dead_time, len(setpoints) - 1)
            setpoints = np.take_along_axis(setpoints, rows, axis=0)
        free = np.isnan(setpoints)
        if free.any():
            setpoints = np.where(free, outputs, setpoints)
            self._state = np.where(free[0], [outputs, np.zeros(len(outputs))], self._state)
            self._past = np.where(free[0], outputs, self._past)
        longest = len(self._past) - 1
        path = np.concatenate([self._past, lag.ahead(self._state, setpoints)])
        self._state = lag.advance(self._state, setpoints[0])
        self._past = path[1 : longest + 2]
        if longest:
            path = np.take_along_axis(path, np.arange(lag.horizon + 1)[:, None] + longest - self._dead_time, axis=0)
        return path[0], path[1:]
