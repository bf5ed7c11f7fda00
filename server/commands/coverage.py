"""Where a model's data lie."""

from typing import Any

import numpy as np

from identification import modelfile
from identification.dataset import Array
from identification.learning import EstimationSet
from identification.models.bank import Bank
from identification.models.model import Model, knows_levels
from identification.transforms import Scales
from server.config.user_model import is_reference

BINS = 24
SPREADS = 2.0  # standard deviations, which stand for the range of data that the model has not kept


def coverage(document: str) -> dict[str, Any]:
    """By variable, `low` and `high`, and the `counts` in equal bins between them if the model has kept its rows."""
    if is_reference(document) or not knows_levels(model := modelfile.loads(document)[0]):
        return {}
    signals, known = model.signals, EstimationSet.from_document(modelfile.estimation(document), len(model.centre))
    table = _ends(model) if known is None else known.dataset(signals).values
    found = {}
    for name, column in zip(signals.names, table.T, strict=True):
        if len(values := column[np.isfinite(column)]):
            counts = None if known is None else np.histogram(values, BINS)[0].tolist()
            found[name] = {"low": float(values.min()), "high": float(values.max()), "counts": counts}
    return found


def ranges(model: Model) -> dict[str, tuple[float, float]]:
    """By variable, where a fitted model's data mostly lie."""
    if model.method == "user" or not knows_levels(model) or (isinstance(model, Bank) and model.is_linear):
        return {}
    return {name: (low, high) for name, (low, high) in zip(model.signals.names, _ends(model).T.tolist(), strict=True)}


def _ends(model: Model) -> Array:
    signals = model.signals
    return Scales(signals.transforms, signals.names).back(model.centre + np.outer([-SPREADS, SPREADS], model.spread))
