"""Where a model's data lie."""

from typing import Any

import numpy as np

from identification import modelfile
from identification.learning import EstimationSet
from identification.models.model import knows_levels
from identification.transforms import Scales
from server.config.user_model import is_reference

BINS = 24
SPREADS = 2.0  # standard deviations, which stand for the range of data that the model has not kept


def coverage(document: str) -> dict[str, Any]:
    """By variable, `low` and `high`, and the `counts` in equal bins between them if the model has kept its rows."""
    if is_reference(document) or not knows_levels(model := modelfile.loads(document)[0]):
        return {}
    signals, known = model.signals, EstimationSet.from_document(modelfile.estimation(document), len(model.centre))
    ends = Scales(signals.transforms, signals.names).back(model.centre + np.outer([-SPREADS, SPREADS], model.spread))
    table = ends if known is None else known.dataset(signals).values
    found = {}
    for name, column in zip(signals.names, table.T, strict=True):
        if len(values := column[np.isfinite(column)]):
            counts = None if known is None else np.histogram(values, BINS)[0].tolist()
            found[name] = {"low": float(values.min()), "high": float(values.max()), "counts": counts}
    return found
