"""The Model-on-Demand model: a global linear model, and local fits to what it misses."""

from collections.abc import Sequence

import numpy as np

from identification.dataset import Array
from identification.models.arx import ArxModel
from identification.models.model import newest_terms
from identification.models.surface import Surface

BLEND = 0.7  # the width of an anchor's weight, in spacings
SUPPORTED, UNSUPPORTED = 1.5, 4.0  # distances from the nearest anchor, in spacings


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

    def predict(self, points: Array, trust: float | Array = 1.0) -> Array:
        _, _, weights, values = self._local(points)
        return self.linear.predict(points) + trust * np.vecdot(weights, values).T

    def linearize(self, points: Array, trust: float | Array = 1.0) -> tuple[Array, Array]:
        free, z, weights, values = self._local(points)
        value = np.vecdot(weights, values)
        blended = (weights @ self._forms).reshape(*z.shape, -1)
        slopes = 2 * np.vecdot(blended, z[..., None, :])
        slopes += (weights * (values - value[..., None])) @ self._affinity.mT
        slopes = (slopes * (z == free)) @ self._scale.mT * trust
        return self.linear.predict(points) + trust * value.T, self.linear.slopes + slopes.transpose(1, 0, 2)

    def support(self, points: Array) -> Array:
        z = points @ self._scale + self._offset
        squared = np.vecdot(z * z, self._metric) - 2 * (z @ self._affinity).max(axis=2)
        distance = BLEND * np.sqrt(squared.max(axis=0, initial=0.0))
        return np.interp(distance, (SUPPORTED, UNSUPPORTED), (1.0, 0.0))

    def visited(self) -> Array:
        """States (anchors, variables) spread over the estimation data. A variable that is not read is at its mean."""
        found = []
        for surface in filter(None, self.surfaces):
            columns, terms = newest_terms(surface.regressors)
            places = np.zeros((len(surface.anchors), len(self.centre)))
            places[:, columns] = surface.anchors[:, surface.basis[terms].argmax(axis=1)]
            found.append(self.centre + self.spread * places)
        return np.vstack(found or [self.centre])

    def _local(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """z before and after clipping, then each anchor's weight and value (outputs, points, anchors)."""
        free = points @ self._scale + self._offset
        z = np.minimum(np.maximum(free, self._low), self._high)
        weights = z @ self._affinity
        weights -= weights.max(axis=2, keepdims=True)
        # The floor keeps the weights from becoming subnormal numbers, which are very slow.
        np.exp(np.maximum(weights, -60.0), out=weights)
        weights /= weights.sum(axis=2, keepdims=True)
        products = z.take(self._left, axis=2) * z.take(self._right, axis=2)
        return free, z, weights, products @ self._forms.mT
