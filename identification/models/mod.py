"""The Model-on-Demand model: a global linear model, and local fits to what it misses."""

from collections.abc import Sequence

import numpy as np

from identification.compiled import IS_FAST
from identification.dataset import Array
from identification.models.arx import ArxModel
from identification.models.kernels import blend
from identification.models.model import newest_terms
from identification.models.surface import Surface

BLEND = 0.7  # the width of an anchor's weight, in spacings
SUPPORTED, UNSUPPORTED = 1.5, 4.0  # distances from the nearest anchor, in spacings
FEW = 8  # points, beyond which numpy's matrix products beat compiled loops


class ModModel:
    """y = linear(φ) + trust · surface(φ). An output that is linear has no surface.

    The surfaces are padded to one size and stacked, so that all outputs cost one pass.
    """

    method, is_linear = "mod", False

    def __init__(self, linear: ArxModel, surfaces: Sequence[Surface | None]) -> None:
        self.linear, self.surfaces = linear, tuple(surfaces)
        self.signals, self.regressors = linear.signals, linear.regressors
        self.centre, self.spread = linear.centre, linear.spread
        count = len(surfaces)
        size = 1 + max((len(surface.low) for surface in surfaces if surface), default=0)
        anchors = max((len(surface.anchors) for surface in surfaces if surface), default=1)

        # z = (1, features) = φ @ scale + offset, for each output.
        self._scale = np.zeros((count, len(self.regressors), size))
        self._offset, self._low, self._high, self._metric = np.zeros((4, count, 1, size))
        self._offset[..., 0] = self._high[..., 0] = 1.0
        # The log of an anchor's weight is z @ affinity, less a term that all anchors share.
        self._affinity = np.zeros((count, size, anchors))
        self._affinity[:, 0, 1:] = -1e30
        forms = np.zeros((count, anchors, size, size))
        for output, surface in enumerate(surfaces):
            if surface is None:
                continue
            used, end = len(surface.anchors), len(surface.low) + 1
            scale = surface.basis / self.spread[surface.regressors.columns, None]
            self._scale[output, self.regressors.find(surface.regressors), 1:end] = scale
            self._offset[output, 0, 1:end] = -self.centre[surface.regressors.columns] @ scale
            self._low[output, 0, 1:end], self._high[output, 0, 1:end] = surface.low, surface.high
            self._metric[output, 0, 1:end] = metric = (surface.metric / (BLEND * surface.spacing)) ** 2
            self._affinity[output, 1:end, :used] = (surface.anchors * metric).T
            self._affinity[output, 0, :used] = -0.5 * surface.anchors**2 @ metric
            forms[output, :used, :end, :end] = surface.forms * self.spread[output]
        self._forms = forms.reshape(count, anchors, -1)
        self._left, self._right = np.indices((size, size)).reshape(2, -1)
        limits = np.concatenate([self._offset, self._low, self._high, self._metric], axis=1)
        parts = linear.intercept, linear.slopes, self._scale, limits, self._affinity, self._forms
        self._packed = tuple(np.array(part, order="C") for part in parts)

    def predict(self, points: Array, trust: float | Array = 1.0) -> Array:
        if IS_FAST and len(points) <= FEW:
            return self._blend(points, trust, False)[0]
        _, z, _, half = self._local(points)
        return self.linear.predict(points) + trust * np.vecdot(half, z).T

    def linearize(self, points: Array, trust: float | Array = 1.0) -> tuple[Array, Array]:
        if IS_FAST and len(points) <= FEW:
            return self._blend(points, trust, True)[:2]
        free, z, weights, half = self._local(points)
        value = np.vecdot(half, z)
        apart = self._forms @ (z.take(self._left, axis=2) * z.take(self._right, axis=2)).mT
        apart -= value[:, None]
        apart *= weights
        slopes = ((2 * half + (self._affinity @ apart).mT) * (z == free)) @ self._scale.mT * trust
        return self.linear.predict(points) + trust * value.T, self.linear.slopes + slopes.transpose(1, 0, 2)

    def support(self, points: Array) -> Array:
        if IS_FAST and len(points) <= FEW:
            far = self._blend(points, 1.0, False)[2]
        else:
            z = points @ self._scale + self._offset
            far = (np.vecdot(z * z, self._metric) - 2 * (z @ self._affinity).max(axis=2)).max(axis=0, initial=0.0)
        return np.minimum(np.maximum((UNSUPPORTED - BLEND * np.sqrt(far)) / (UNSUPPORTED - SUPPORTED), 0.0), 1.0)

    def visited(self) -> Array:
        """States (anchors, variables) spread over the estimation data. A variable that is not read is at its mean."""
        found = []
        for surface in filter(None, self.surfaces):
            columns, terms = newest_terms(surface.regressors)
            places = np.zeros((len(surface.anchors), len(self.centre)))
            places[:, columns] = surface.anchors[:, surface.basis[terms].argmax(axis=1)]
            found.append(self.centre + self.spread * places)
        return np.vstack(found or [self.centre])

    def _blend(self, points: Array, trust: float | Array, with_slopes: bool) -> tuple[Array, Array, Array]:
        return blend(np.array(points, float, order="C"), np.array(trust, float).ravel(), with_slopes, *self._packed)

    def _local(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """z before and after clipping, the weights (outputs, anchors, points), and Q·z for the weighted mean Q."""
        free = points @ self._scale + self._offset
        z = np.minimum(np.maximum(free, self._low), self._high)
        weights = self._affinity.mT @ z.mT
        weights -= weights.max(axis=1, keepdims=True)
        # The floor keeps the weights from becoming subnormal numbers, which are very slow.
        np.exp(np.maximum(weights, -60.0, out=weights), out=weights)
        weights *= 1 / weights.sum(axis=1, keepdims=True)
        return free, z, weights, np.einsum("opij,opj->opi", (weights.mT @ self._forms).reshape(*z.shape, -1), z)
