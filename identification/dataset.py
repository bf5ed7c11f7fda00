"""A recording of a plant, as the fitting code takes it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

SAME_SAMPLE_TIME = 0.02  # relative


class IdentificationError(ValueError):
    """Data, settings or a model file that cannot be used. The message is written for the user."""


@dataclass(frozen=True)
class Signals:
    """The named variables of a recording or a model, and the seconds between samples if they are known."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    sample_time: float | None = None

    def __post_init__(self) -> None:
        if not self.outputs or not self.inputs:
            raise IdentificationError("a model needs at least one input and one output")
        for name in self.names:
            if self.names.count(name) > 1:
                raise IdentificationError(f"{name!r} is named twice; give each variable one role")

    @property
    def names(self) -> tuple[str, ...]:
        """Every variable, in the order of the columns of a recording."""
        return self.outputs + self.inputs + self.disturbances


@dataclass(frozen=True, eq=False)
class Dataset:
    """Evenly spaced samples in engineering units.

    Row k of `values` (rows, variables) holds the outputs measured at time k, then the inputs and
    disturbances in force from k on. NaN marks a bad value and a row of NaN a gap; no regressor spans either.
    """

    signals: Signals
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    @property
    def outputs(self) -> Array:
        return self.values[:, : len(self.signals.outputs)]

    def rows(self, start: int, stop: int | None = None) -> "Dataset":
        return replace(self, values=self.values[start:stop])
