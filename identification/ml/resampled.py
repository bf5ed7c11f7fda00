"""A model of rates of change at another sample time than its data's."""

from dataclasses import replace
from math import ceil, isclose

import numpy as np

from identification.dataset import SAME_SAMPLE_TIME, Array
from identification.ml.model import MlModel
from identification.models.model import Model

MOST_SUBSTEPS = 50


def at_sample_time(model: Model, sample_time: float | None) -> Model:
    """Only a learnt model that reads nothing but the present is continuous in time. Any other is returned as it is."""
    own, terms = model.signals.sample_time, model.regressors.terms
    if not (isinstance(model, MlModel) and own and sample_time) or isclose(own, sample_time, rel_tol=SAME_SAMPLE_TIME):
        return model
    has_states = all((output, 1) in terms for output in range(len(model.signals.outputs)))
    suits = model.regressors.depth == 1 and has_states and sample_time <= MOST_SUBSTEPS * own
    return Resampled(model, sample_time, sample_time / own) if suits else model


class Resampled:
    """Euler steps no longer than the data's. The rates are forward differences, so at that length a step is exact,
    where a method of higher order would be biased.
    """

    method, is_linear = "ml", False

    def __init__(self, model: MlModel, sample_time: float, ratio: float) -> None:
        self._model, self._steps = model, ceil(ratio - 1e-6)
        self._share = ratio / self._steps
        self.signals = replace(model.signals, sample_time=sample_time)
        self.regressors, self.centre, self.spread = model.regressors, model.centre, model.spread
        self._own = np.array([model.regressors.terms.index((output, 1)) for output in range(len(self.signals.outputs))])
        self._identity = np.eye(len(self.regressors))

    def predict(self, points: Array, trust: float | Array = 1.0) -> Array:
        points, own = points.copy(), self._own
        for _ in range(self._steps):
            points[:, own] += self._share * (self._model.predict(points, trust) - points[:, own])
        return points[:, own]

    def linearize(self, points: Array, trust: float | Array = 1.0) -> tuple[Array, Array]:
        points, own, chain = points.copy(), self._own, self._identity[None].repeat(len(points), axis=0)
        for _ in range(self._steps):
            values, slopes = self._model.linearize(points, trust)
            points[:, own] += self._share * (values - points[:, own])
            chain[:, own] += self._share * (slopes @ chain - chain[:, own])
        return points[:, own], chain[:, own]

    def support(self, points: Array) -> Array:
        return self._model.support(points)
