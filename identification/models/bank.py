"""A bank of linear models, each of which holds near its own operating point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from identification.dataset import Array, Signals
from identification.models.arx import ArxModel
from identification.models.model import Regressors, newest_terms

MOST_MEMBERS = 30
BLEND = 0.4  # the width of a member's region, in typical distances between neighbours


@dataclass(frozen=True, eq=False)
class Bank:
    """Member m says y(k) = intercepts[m] + slopes[m] · φ(k). All read the same φ, so they can share one history.

    As one model it is their mean, weighted by exp(−½ ‖closeness · (variables − operating point)‖²).
    """

    linear: ArxModel  # one stable model for the whole range
    names: tuple[str, ...]
    operating_points: Array  # (members, variables)
    closeness: Array  # (variables,) 0 for a variable that does not tell the regions apart
    intercepts: Array  # (members, outputs)
    slopes: Array  # (members, outputs, terms)

    @property
    def method(self) -> str:
        return "bank"

    @property
    def is_linear(self) -> bool:
        return len(self.names) == 1

    @property
    def signals(self) -> Signals:
        return self.linear.signals

    @property
    def regressors(self) -> Regressors:
        return self.linear.regressors

    @property
    def centre(self) -> Array:
        return self.linear.centre

    @property
    def spread(self) -> Array:
        return self.linear.spread

    def member(self, index: int) -> ArxModel:
        return replace(self.linear, intercept=self.intercepts[index], slopes=self.slopes[index])

    def each(self, points: Array) -> Array:
        """Every member's next outputs (members, points, outputs), at the same points or at its own."""
        return points @ self.slopes.mT + self.intercepts[:, None]

    def validity(self, points: Array) -> Array:
        """Weights (points, members) that sum to 1, by the nearness to each operating point."""
        slope, level = self._affinity
        logs = (points - self.centre[self.regressors.columns]) @ slope + level
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60.0))
        return weights / weights.sum(axis=1, keepdims=True)

    def predict(self, points: Array, trust: float | Array = 1.0) -> Array:
        if self._is_plain:
            return self.linear.predict(points)
        blended = np.einsum("pm,mpo->po", self.validity(points), self.each(points))
        return trust * blended + (1 - trust) * self.linear.predict(points)

    def linearize(self, points: Array, trust: float | Array = 1.0) -> tuple[Array, Array]:
        if self._is_plain:
            return self.linear.linearize(points)
        weights, each = self.validity(points), self.each(points)
        blended = np.einsum("pm,mpo->po", weights, each)
        slopes = np.tensordot(weights, self.slopes, 1)
        slopes += (weights.T[..., None] * (each - blended)).transpose(1, 2, 0) @ self._affinity[0].T
        share = np.asarray(trust)[..., None]
        return (
            trust * blended + (1 - trust) * self.linear.predict(points),
            share * slopes + (1 - share) * self.linear.slopes,
        )

    def support(self, points: Array) -> Array:
        """Beyond the operating points the nearest member is still the best guess."""
        return np.ones(len(points))

    @cached_property
    def _is_plain(self) -> bool:
        """One typed model, which may have thousands of terms, needs no blending."""
        return np.array_equal(self.slopes, [self.linear.slopes]) and np.array_equal(
            self.intercepts, [self.linear.intercept]
        )

    @cached_property
    def _affinity(self) -> tuple[Array, Array]:
        """The log of each weight is linear in φ, but for a term that all members share."""
        places = (self.operating_points - self.centre) * self.closeness
        slope = np.zeros((len(self.regressors), len(self.names)))
        columns, terms = newest_terms(self.regressors)
        slope[terms] = (places * self.closeness).T[columns]
        return slope, -0.5 * np.square(places[:, columns]).sum(axis=1)


def closeness(operating_points: Array, metric: Array) -> Array:
    """`metric` (variables,), scaled so that each region ends about halfway to its neighbours."""
    distances = cdist(operating_points * metric, operating_points * metric)
    nearest = np.where(distances > 1e-9, distances, np.inf).min(axis=1)
    return metric / (BLEND * np.mean(nearest))
