"""A recording of a plant, as the fitting code takes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from identification.transforms import TRANSFORMS, Scales

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

SAME_SAMPLE_TIME = 0.02  # relative
MOST_UNDEFINED = 0.05  # the share of a variable's values that its transform may have to leave out


class IdentificationError(ValueError):
    """Data, settings or a model file that cannot be used. The message is written for the user."""


@dataclass(frozen=True)
class Signals:
    """The named variables of a recording or a model, and the seconds between samples if they are known.

    With `transforms`, the recording's or the model's values are on those scales.
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    sample_time: float | None = None
    transforms: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.outputs or not self.inputs:
            raise IdentificationError("a model needs at least one input and one output")
        for name in self.names:
            if self.names.count(name) > 1:
                raise IdentificationError(f"{name!r} is named twice; give each variable one role")
        for name, kind in self.transforms.items():
            if name not in self.names:
                raise IdentificationError(f"transforms.{name}: no such variable; there are {', '.join(self.names)}")
            if kind not in TRANSFORMS:
                raise IdentificationError(f"transforms.{name}: {kind!r} is not one of {', '.join(TRANSFORMS)}")

    @property
    def names(self) -> tuple[str, ...]:
        """Every variable, in the order of the columns of a recording."""
        return self.outputs + self.inputs + self.disturbances


@dataclass(frozen=True, eq=False)
class Dataset:
    """Evenly spaced samples, in engineering units unless the signals have transforms.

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

    def transformed(self, transforms: Mapping[str, str]) -> "Dataset":
        """From engineering units. The odd value that a transform is not defined for becomes a gap."""
        signals = replace(self.signals, transforms=transforms)
        values = Scales(transforms, signals.names).forward(self.values)
        undefined = np.isinf(values)
        for name, share in zip(signals.names, undefined.sum(axis=0) / max(len(values), 1), strict=True):
            if name in transforms and share > MOST_UNDEFINED:
                kind = transforms[name]
                raise IdentificationError(
                    f"transforms.{name}: {kind} needs values {TRANSFORMS[kind].needs}, and {share:.0%} are not"
                )
        return Dataset(signals, np.where(undefined, np.nan, values))
