"""The method of lines: a profile's derivatives along z, from its values in cells of equal length."""

from collections.abc import Mapping
from typing import Any

import numpy as np

POSITION = "z"
SLOPES = ("_z", "_zz")
CONDITIONS = ("start", "start_slope", "end", "end_slope")


def centres(length: float, cells: int) -> Any:
    return (np.arange(cells) + 0.5) * length / cells


def derivatives(values: Any, width: float, conditions: Mapping[str, Any]) -> tuple[Any, Any]:
    """The first and the second. An edge without a condition has no slope.

    A value that is given at one edge alone marks an inlet, and the first derivative then looks upstream. That
    conserves what flows through, and cannot make a front oscillate.
    """
    before = 2 * conditions["start"] - values[0] if "start" in conditions else values[0]
    after = 2 * conditions["end"] - values[-1] if "end" in conditions else values[-1]
    before = before - width * conditions["start_slope"] if "start_slope" in conditions else before
    after = after + width * conditions["end_slope"] if "end_slope" in conditions else after
    padded = np.concatenate([[before], values, [after]])
    second = (padded[2:] - 2 * values + padded[:-2]) / width**2
    if ("start" in conditions) == ("end" in conditions):
        return (padded[2:] - padded[:-2]) / (2 * width), second
    if "start" in conditions:
        return np.diff(np.concatenate([[conditions["start"]], values])) / width, second
    return np.diff(np.concatenate([values, [conditions["end"]]])) / width, second
