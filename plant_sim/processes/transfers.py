"""A process that is a table of gains, lags and dead times."""

from dataclasses import dataclass
from math import floor

import numpy as np
from numpy.typing import ArrayLike

from plant_sim.process import Array, Input, Output, Process


@dataclass(frozen=True, kw_only=True)
class TransferProcess(Process):
    """Its state is each pair's lag, and then the drivers' past, newest first. It is exact for any dead time."""

    table: Array  # (3, outputs, drivers) gains, then lags and dead times in samples

    @classmethod
    def of(
        cls,
        description: str,
        sample_time: float,
        outputs: tuple[Output, ...],
        inputs: tuple[Input, ...],
        measured: tuple[Input, ...],
        entries: ArrayLike,
    ) -> "TransferProcess":
        """`entries` (outputs, drivers, 3) have their times in samples. It starts at rest at zero."""
        table = np.moveaxis(np.array(entries, dtype=float), 2, 0)
        gains = table[0]
        size = gains.size + gains.shape[1] * (floor(table[2].max()) + 2)

        def measure(state: Array) -> Array:
            return state[: gains.size].reshape(gains.shape).sum(axis=1)

        return cls(
            description, sample_time, outputs, inputs, measured, (), (0.0,) * size, lambda *_: [], measure, table=table
        )

    def advance(self, state: Array, drivers: Array) -> Array:
        gains, lags, dead_times = self.table
        past = np.concatenate([drivers, state[gains.size : -len(drivers)]]).reshape(-1, len(drivers))
        whole, part = np.divmod(dead_times, 1)
        x = state[: gains.size].reshape(gains.shape)
        for age, duration in ((whole + 1, part), (whole, 1 - part)):
            x = x - np.expm1(-duration / lags) * (gains * past[age.astype(int), np.arange(len(drivers))] - x)
        return np.concatenate([x.ravel(), past.ravel()])
