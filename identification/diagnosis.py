"""Checks of a model and of its data, which are on the model's scales."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from identification.dataset import Array, Dataset
from identification.models.model import Model
from identification.models.structure import good_run
from identification.validation import free_run

LAGS = 25
BINS = 10
THIN = 0.02  # of the rows, in one bin
TOGETHER = 0.9
SURE = 2.58  # standard errors: 99 %


@dataclass(frozen=True, eq=False)
class Residuals:
    """Correlations of the one-step errors, from lag 1, and the bands within which chance would keep them."""

    own: Array  # (lags, outputs)
    cross: Array  # (lags, outputs, drivers) with earlier inputs and disturbances
    band: float
    cross_band: Array  # (outputs, drivers)


def residual_tests(model: Model, data: Dataset) -> Residuals:
    count, rows = len(model.signals.outputs), np.flatnonzero(good_run(data.values) > model.regressors.depth)
    table = np.zeros(data.values.shape)  # a gap adds nothing to a sum
    table[rows] = data.values[rows]
    table[rows, :count] -= model.predict(model.regressors.at(data.values, rows))
    table[rows] -= table[rows].mean(axis=0)
    table /= np.linalg.norm(table, axis=0) + 1e-300
    lagged = np.array([table[lag:].T @ table[: max(len(table) - lag, 0)] for lag in range(1, LAGS + 1)])
    own = np.einsum("lii->li", lagged)
    # Bartlett's formula: two signals that each follow themselves also correlate more by chance.
    inflation = np.maximum(1 + 2 * own[:, :count].T @ own[:, count:], 0.01)
    band = SURE / np.sqrt(max(len(rows), 1))
    return Residuals(own[:, :count], lagged[:, :count, count:], float(band), band * np.sqrt(inflation))


def step_response(model: Model, steps: int, size: float) -> Array:
    """(steps, outputs, drivers) per unit, to steps of `size` standard deviations from rest at the data's middle."""
    count, depth = len(model.signals.outputs), model.regressors.depth
    rest = model.centre.copy()
    rest[:count] = free_run(model, np.tile(rest, (5 * steps + depth, 1)), 1)[-1]
    responses = []
    for column in range(count, len(rest)):
        table = np.tile(rest, (depth + steps, 1))
        table[depth - 1 :, column] += size * model.spread[column]
        responses.append((free_run(model, table, depth) - rest[:count]) / (size * model.spread[column]))
    return np.stack(responses, axis=2)


@dataclass(frozen=True, eq=False)
class Coverage:
    edges: Array  # (bins + 1, variables)
    shares: Array  # (bins, variables) of the rows
    together: list[tuple[str, str, float]]  # inputs that correlate

    def thin(self, column: int) -> list[tuple[int, int]]:
        """The edges of each run of thin bins."""
        turns = np.flatnonzero(np.diff(self.shares[:, column] < THIN, prepend=False, append=False)).tolist()
        return list(zip(turns[::2], turns[1::2], strict=True))


def coverage(data: Dataset) -> Coverage:
    good, names = data.values[np.isfinite(data.values).all(axis=1)], data.signals.names
    counts, edges = zip(*(np.histogram(column, BINS) for column in good.T), strict=True)
    with np.errstate(all="ignore"):
        correlation = np.atleast_2d(np.corrcoef(good.T))
    pairs = combinations(range(len(data.signals.outputs), len(names)), 2)
    together = [(names[i], names[j], float(correlation[i, j])) for i, j in pairs if abs(correlation[i, j]) > TOGETHER]
    return Coverage(np.array(edges).T, np.array(counts).T / len(good), together)
