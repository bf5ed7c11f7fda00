"""A fit in plain values, for people and for JSON."""

from itertools import compress
from typing import Any

import numpy as np

from identification.dataset import Dataset, Signals
from identification.fitting import Fit
from identification.models.arx import linear_part
from identification.models.bank import Bank
from identification.models.model import Model
from identification.transforms import Scales
from identification.validation import Score


def scores(signals: Signals, score: Score) -> dict[str, dict[str, float | None]]:
    """`fit` and `rmse`, by output. A simulation that diverged has None."""
    with np.errstate(all="ignore"):
        figures = {"fit": score.fit, "rmse": score.rmse}
    return {
        key: {name: float(v) if np.isfinite(v) else None for name, v in zip(signals.outputs, values, strict=True)}
        for key, values in figures.items()
    }


def describe(fit: Fit, data: Dataset) -> dict[str, Any]:
    """What was fitted and what was chosen, in the words of the options that would fix it."""
    signals = data.signals
    rows = int(np.isfinite(data.values).all(axis=1).sum())
    return {"rows": rows, "sample_time": signals.sample_time, "settings": fit.settings} | contents(fit.model)


def contents(model: Model) -> dict[str, Any]:
    """A model's transforms and integrating outputs, and a bank's operating points, where it has them."""
    signals = model.signals
    found: dict[str, Any] = {"transforms": dict(signals.transforms)} if signals.transforms else {}
    if integrating := list(compress(signals.outputs, linear_part(model).integrating)):
        found["integrating"] = integrating
    if isinstance(model, Bank):
        points = Scales(signals.transforms, signals.names).back(model.operating_points).tolist()
        found["scheduling"] = [name for name, value in zip(signals.names, model.closeness, strict=True) if value]
        found["operating_points"] = {
            name: dict(zip(signals.names, point, strict=True)) for name, point in zip(model.names, points, strict=True)
        }
    return found
