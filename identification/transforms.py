"""Scales on which a variable's effect is more nearly linear. Models are fitted on them; users never see them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

Array = NDArray[np.float64]
TransformName = Literal["log", "sqrt", "logit", "logit-percent"]


@dataclass(frozen=True)
class Transform:
    """Rising functions. `low` and `high` bound the engineering values that it is defined for."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    low: float
    high: float
    needs: str


TRANSFORMS: dict[str, Transform] = {
    "log": Transform(np.log, np.exp, 0.0, np.inf, "above 0"),
    "sqrt": Transform(np.sqrt, lambda z: np.square(np.maximum(z, 0)), 0.0, np.inf, "0 or more"),
    "logit": Transform(logit, expit, 0.0, 1.0, "between 0 and 1"),
    "logit-percent": Transform(lambda x: logit(x / 100), lambda z: 100 * expit(z), 0.0, 100.0, "between 0 and 100"),
}


class Scales:
    """The transforms of the variables along an array's last axis."""

    def __init__(self, transforms: Mapping[str, str], names: Sequence[str]) -> None:
        self._columns = [(i, TRANSFORMS[transforms[name]]) for i, name in enumerate(names) if name in transforms]

    def forward(self, values: Array) -> Array:
        """A value that a transform is not defined for counts as the nearest that it is, which may give infinity."""
        values = np.array(values, dtype=float)
        with np.errstate(divide="ignore"):
            for column, transform in self._columns:
                values[..., column] = transform.forward(np.clip(values[..., column], transform.low, transform.high))
        return values

    def back(self, values: Array) -> Array:
        values = np.array(values, dtype=float)
        with np.errstate(over="ignore"):
            for column, transform in self._columns:
                values[..., column] = transform.back(values[..., column])
        return values
