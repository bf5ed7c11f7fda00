"""A linear model, and a learnt correction of each output's rate of change."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from identification.dataset import Array
from identification.ml.monomials import monomials
from identification.models.arx import ArxModel
from identification.models.mod import SUPPORTED, UNSUPPORTED
from identification.models.model import Regressors

Learner = Literal["polynomial", "svr", "tree", "extra-trees", "boosting"]
MOST_MONOMIALS, HIGHEST_DEGREE = 1100, 10
MARGIN = 1.1  # of the data's half range, beyond which only the linear part responds


@dataclass(frozen=True, eq=False)
class Correction:
    """f·coefficients + Σ weights·exp(−‖metric·f − centre‖²), within ± `largest`, in a sample.

    f are the monomials of z, which is the regressors scaled from `low` and `high` to ±1. Every learner ends in this
    one form, which is smooth and is plain numbers.
    """

    learner: Learner
    regressors: Regressors
    low: Array
    high: Array
    degree: int
    coefficients: Array  # (monomials, outputs)
    metric: Array  # (monomials,)
    centres: Array  # (centres, monomials)
    weights: Array  # (centres, outputs)
    largest: Array  # (outputs,)
    anchors: Array  # values of z, and no estimation row is farther than `spacing` from one
    spacing: float


class MlModel:
    """y = linear(φ) + trust · correction(φ)."""

    method, is_linear = "ml", False

    def __init__(self, linear: ArxModel, correction: Correction) -> None:
        self.linear, self.correction = linear, correction
        self.signals, self.regressors = linear.signals, linear.regressors
        self.centre, self.spread = linear.centre, linear.spread
        self._read = np.array(linear.regressors.find(correction.regressors))
        self._middle, self._half = (correction.high + correction.low) / 2, (correction.high - correction.low) / 2
        self._features = features = monomials(len(self._read), correction.degree)
        self._slopes = (features.differentiated(correction.coefficients) / self._half).reshape(len(features), -1)
        if len(correction.centres):
            self._turns = (features.differentiated(np.diag(correction.metric)) / self._half).reshape(len(features), -1)
            self._squares = np.square(correction.centres).sum(axis=1)
            self._moments = (correction.weights[:, :, None] * correction.centres[:, None]).reshape(
                len(self._squares), -1
            )

    def predict(self, points: Array, trust: float | Array = 1.0) -> Array:
        _, _, _, values = self._corrected(points)
        largest = self.correction.largest
        return self.linear.predict(points) + trust * np.minimum(np.maximum(values, -largest), largest)

    def linearize(self, points: Array, trust: float | Array = 1.0) -> tuple[Array, Array]:
        correction, (inside, features, bells, values) = self.correction, self._corrected(points)
        slopes = (features @ self._slopes).reshape(*values.shape, -1)
        if bells is not None:
            pull = (bells @ self._moments).reshape(*values.shape, -1)
            pull -= (bells @ correction.weights)[..., None] * (features * correction.metric)[:, None]
            slopes += 2 * pull @ (features @ self._turns).reshape(*features.shape, -1)
        kept = np.minimum(np.maximum(values, -correction.largest), correction.largest)
        whole = self.linear.slopes[None].repeat(len(points), axis=0)
        whole[..., self._read] += slopes * inside[:, None] * (trust * (kept == values))[..., None]
        return self.linear.predict(points) + trust * kept, whole

    def support(self, points: Array) -> Array:
        distance = cdist(self._scaled(points), self.correction.anchors).min(axis=1) / self.correction.spacing
        return np.interp(distance, (SUPPORTED, UNSUPPORTED), (1.0, 0.0))

    def _scaled(self, points: Array) -> Array:
        return (points.take(self._read, axis=1) - self._middle) / self._half

    def _corrected(self, points: Array) -> tuple[Array, Array, Array | None, Array]:
        correction, free = self.correction, self._scaled(points)
        z = np.minimum(np.maximum(free, -MARGIN), MARGIN)
        features, bells = self._features(z), None
        values = features @ correction.coefficients
        if len(correction.centres):
            placed = features * correction.metric
            squares = np.vecdot(placed, placed)[:, None] - 2 * placed @ correction.centres.T + self._squares
            bells = np.exp(-np.minimum(squares, 60.0))
            values += bells @ correction.weights
        return (z == free).astype(float), features, bells, values
