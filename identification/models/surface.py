"""One output's nonlinear part: local fits made at points spread over the data, and kept."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import ceil, log

import numpy as np
from scipy.spatial.distance import cdist

from identification.dataset import Array, Indices
from identification.models.local_regression import (
    ROWS_PER_PARAMETER,
    Criterion,
    Kernel,
    Polynomial,
    bandwidths,
    fit_local,
)
from identification.models.model import Regressors
from identification.models.structure import Structure

MOST_ANCHORS = 64
CLOSEST_ANCHORS = 0.15  # standard deviations
MARGIN = 0.1  # of each regressor's range: how far beyond the data a local fit is followed
MOST_CROSSED = 6  # features whose products are all fitted
WIDENING = 1.5  # the most that one choice of neighbourhood exceeds the one before
# The least ridge on curvature. Along a direction that the test barely explored, curvature is only noise, and
# held-back data, which lie in the same thin slab, cannot show it. A controller does leave that slab.
CURVATURE_RIDGE = 3e-4


@dataclass(frozen=True)
class Locality:
    """How the local fits are made."""

    scheduling: tuple[int, ...]  # the columns that count in the distance, and may have curvature
    neighbours: tuple[float, float]  # the least and the most, as shares of the data
    ridge: float
    degree: int
    kernel: Kernel
    criterion: Criterion


@dataclass(frozen=True, eq=False)
class Surface:
    """Local polynomials of features z, each weighted by exp(−½ (distance / spacing)²).

    The paper fits anew at every query. A prediction along a trajectory asks hundreds of them a sample, so the
    fits are made once and blended, as loess does. The result is smooth, its slopes are exact, and its cost
    does not grow with the data. z is clipped to `low` and `high`: beyond the data only the linear model moves.
    """

    regressors: Regressors
    basis: Array  # (terms, features): z = standardised regressors @ basis
    low: Array
    high: Array
    metric: Array  # distance = ‖metric · (z − anchor)‖
    spacing: float  # no estimation row is farther than this from an anchor
    anchors: Array  # (anchors, features)
    forms: Array  # (anchors, features + 1, features + 1): Q of (1, z)ᵀ Q (1, z)


def fit_surface(structure: Structure, locality: Locality, points: Array, residual: Array) -> Surface:
    columns = structure.columns
    scheduling = np.isin(columns, locality.scheduling)
    # A variable counts once in the distance, however many of its lags are read.
    metric = scheduling / np.sqrt(np.bincount(columns)[columns])
    chosen, spacing = spread_out(points * metric)
    anchors = points[chosen]

    polynomial = Polynomial.of(len(columns), locality.degree, curvatures(structure, locality))
    # A smoothed row is a mean of recent rows, so it is as far away as they are on average.
    distances = structure.smooth(cdist(points * metric, anchors * metric, "sqeuclidean"))
    distances = np.ascontiguousarray((distances / structure.smooth(np.ones((len(points), 1)))).T)
    least, most = locality.neighbours
    counts = np.geomspace(least, most, min(1 + ceil(log(most / least, WIDENING)), 8)) * len(points)
    counts = np.maximum(counts, ROWS_PER_PARAMETER * len(polynomial.left))
    coefficients, _ = fit_local(
        structure.smooth(polynomial.features(points)),
        structure.smooth(residual),
        distances,
        bandwidths(distances, counts) + spacing**2,  # a fit must hold as far as the next anchor
        polynomial.penalty(anchors, locality.ridge, locality.ridge and max(locality.ridge, CURVATURE_RIDGE)),
        locality.kernel,
        locality.criterion,
    )
    margin = MARGIN * np.ptp(points, axis=0)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    forms = polynomial.forms(coefficients)
    return Surface(structure.regressors, structure.basis, low, high, metric, spacing, anchors, forms)


def spread_out(points: Array) -> tuple[Indices, float]:
    """Farthest-point sampling, which covers the rarely visited edges as well as the middle."""
    chosen = [int(cdist(points.mean(axis=0)[None], points).argmin())]
    gaps = cdist(points[chosen], points)[0]
    while len(chosen) < MOST_ANCHORS and gaps.max() > CLOSEST_ANCHORS:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(points[chosen[-1:]], points)[0])
    return np.array(chosen), max(float(gaps.max()), CLOSEST_ANCHORS)


def curvatures(structure: Structure, locality: Locality) -> list[tuple[int, int]]:
    """All products of the scheduling features; of many, only their newest lags; of very many, squares."""
    columns = structure.columns
    scheduling = np.isin(columns, locality.scheduling) & (locality.degree == 2)
    curved = np.flatnonzero(scheduling)
    if len(curved) > MOST_CROSSED:
        curved = np.flatnonzero(scheduling & (np.diff(columns, prepend=-1) > 0))
    if len(curved) > MOST_CROSSED + 2:
        return [(i, i) for i in curved.tolist()]
    return list(combinations_with_replacement(curved.tolist(), 2))
