"""Learning while running: a bounded estimation set, to which a log adds only what is new."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from identification.dataset import Array, Dataset, IdentificationError, Signals
from identification.models.model import Model
from identification.models.shifted import Shifted
from identification.transforms import Scales
from identification.validation import free_run, stretches

PIECE = 100  # rows that join or leave together, or four times the model's memory
MOST_ROWS = 4000
LIVELY = 0.1  # standard deviations by which an output must move, clear of its noise
NOVEL = 1.0  # or by which a still piece must lie from all that is known
RIDGES = (1e-4, 1e-3, 1e-2, 1e-1)
SMOOTHING = 0.7  # the pole of a filter over both sides of the correction's equation, against noise
WORTHWHILE = 0.8  # the share of the error that a correction may leave


@dataclass(frozen=True, eq=False)
class Piece:
    values: Array  # (rows, variables) on the model's scales, without a bad value
    tested: bool  # from the data that the first model was fitted to
    joined: bool = False  # it follows on from the piece before


@dataclass(frozen=True, eq=False)
class EstimationSet:
    """Half of the room is kept for the first data, so no amount of running washes out what a test taught."""

    pieces: tuple[Piece, ...]

    @classmethod
    def of(cls, model: Model, data: Dataset) -> "EstimationSet":
        return cls(tuple(replace(piece, tested=True) for piece in _cut(model, data.values))).bounded(model)

    @classmethod
    def from_document(cls, document: dict[str, Any] | None, variables: int) -> "EstimationSet | None":
        if document is None:
            return None
        try:
            pieces = [Piece(np.array(p["values"], dtype=float), p["tested"], p["joined"]) for p in document["pieces"]]
            if pieces and all(p.values.shape[1:] == (variables,) and np.isfinite(p.values).all() for p in pieces):
                return cls(tuple(pieces))
        except (KeyError, TypeError, ValueError):
            pass
        raise IdentificationError("estimation: the model file's estimation set is damaged")

    def document(self) -> dict[str, Any] | None:
        def rounded(values: Array) -> list[list[float]]:
            return [[float(f"{value:.8g}") for value in row] for row in values.tolist()]

        return (
            {"pieces": [vars(piece) | {"values": rounded(piece.values)} for piece in self.pieces]}
            if self.pieces
            else None
        )

    def dataset(self, signals: Signals) -> Dataset:
        """In engineering units, with a gap wherever one piece does not follow on from another."""
        gap = np.full((1, len(signals.names)), np.nan)
        table = np.vstack([part for p in self.pieces for part in ([p.values] if p.joined else [gap, p.values])])
        return Dataset(replace(signals, transforms={}), Scales(signals.transforms, signals.names).back(table))

    def informative(self, model: Model, data: Dataset) -> list[Piece]:
        """The pieces of a log in which an output moves, or which lie where nothing is known."""
        count = len(model.signals.outputs)
        known, chosen = [model.centre / model.spread, *(piece.values[::5] / model.spread for piece in self.pieces)], []
        pieces = _cut(model, data.values)
        for index, piece in enumerate(pieces):
            rows = piece.values / model.spread
            slow = uniform_filter1d(rows[:, :count], 9, axis=0, mode="reflect")
            noise = 1.48 * np.median(np.abs(np.diff(rows[:, :count], 2, axis=0)), axis=0) / np.sqrt(6)
            lively = (slow.std(axis=0) > np.maximum(LIVELY, 2 * noise)).any()
            if lively or cdist(rows.mean(axis=0)[None], np.vstack(known)).min() > NOVEL:
                chosen.append(index)
                known.append(rows[::5])
        return _kept(pieces, chosen)

    def updated(self, model: Model, new: list[Piece]) -> "EstimationSet":
        """With the new pieces. If those show that the plant has changed, the old ones change as it would have them.

        Dropping the old rows would forget the regions that only they cover, and keeping them as they are would
        average two plants.
        """
        changed = _corrected(model, new)
        old = list(self.pieces) if changed is None else _relabelled(model, changed, self.pieces)
        return EstimationSet((*old, *_kept(new, list(range(len(new)))))).bounded(model)

    def bounded(self, model: Model) -> "EstimationSet":
        """Of the two pieces that are most alike, the older leaves, until the rest fit."""
        pieces, kept = self.pieces, list(range(len(self.pieces)))
        traits = np.array([np.concatenate([p.values.mean(axis=0), p.values.std(axis=0)]) for p in pieces])
        traits = traits.reshape(len(pieces), 2 * len(model.spread)) / np.tile(model.spread, 2)
        distances = cdist(traits, traits) + np.diag(np.full(len(pieces), np.inf))
        sizes, tested = np.array([len(p.values) for p in pieces]), np.array([p.tested for p in pieces], dtype=bool)
        while sizes[kept].sum() > MOST_ROWS:
            crowded = sizes[kept] @ tested[kept] > MOST_ROWS / 2
            group = [index for index in kept if tested[index] == crowded]
            kept.remove(group[int(distances[np.ix_(group, group)].min(axis=1).argmin())])
        return EstimationSet(tuple(_kept(list(pieces), kept)))


def hold_back(pieces: list[Piece]) -> tuple[list[Piece], list[Piece]]:
    """Two thirds to learn from, and every third piece, counted from the newest, to score on."""
    scored = list(range(len(pieces) - 1, -1, -3))[::-1]
    return _kept(pieces, [index for index in range(len(pieces)) if index not in scored]), _kept(pieces, scored)


def response_error(model: Model, pieces: list[Piece]) -> Array:
    """The free run's RMS error (outputs,), less each piece's mean: an offset costs a controller nothing."""
    depth, count = model.regressors.depth, len(model.signals.outputs)
    with np.errstate(all="ignore"):
        errors = [free_run(model, piece.values, depth) - piece.values[depth:, :count] for piece in pieces]
        # The first rows are left out, in which an offset still builds up.
        variances = [error[len(error) // 5 :].var(axis=0) for error in errors]
        return np.nan_to_num(np.sqrt(np.mean(variances, axis=0)), nan=np.inf)


def _cut(model: Model, table: Array) -> list[Piece]:
    size = max(PIECE, 4 * model.regressors.depth)
    return [
        Piece(part, False, index > 0)
        for start, stop in stretches(table)
        if 2 * (stop - start) >= size
        for index, part in enumerate(np.array_split(table[start:stop], max((stop - start) // size, 1)))
    ]


def _kept(pieces: list[Piece], indices: list[int]) -> list[Piece]:
    return [replace(pieces[index], joined=pieces[index].joined and index - 1 in indices) for index in indices]


def _corrected(model: Model, pieces: list[Piece]) -> Model | None:
    """The model plus a linear fit to what it now misses, if that predicts pieces that it was not fitted to better."""
    regressors, count = model.regressors, len(model.signals.outputs)
    centre, spread = model.centre[regressors.columns], model.spread[regressors.columns]
    grams = []
    for piece in pieces:
        rows = np.arange(regressors.depth, len(piece.values))
        points = regressors.at(piece.values, rows)
        equations = np.column_stack(
            [np.ones(len(rows)), (points - centre) / spread, piece.values[rows, :count] - model.predict(points)]
        )
        equations = scipy.signal.lfilter([1 - SMOOTHING], [1, -SMOOTHING], equations, axis=0)
        grams.append(equations.T @ equations)

    def fitted(gram: Array, ridge: float) -> Model:
        penalty = ridge * gram[0, 0] * np.diag(np.arange(len(regressors) + 1) > 0)
        solution = np.linalg.solve(gram[:-count, :-count] + penalty, gram[:-count, -count:])
        slopes = solution[1:].T / spread
        return Shifted(model, solution[0] - slopes @ centre, slopes)

    def size(errors: list[Array]) -> float:
        return float(np.log(np.mean(np.square(errors), axis=0) / model.spread[:count] ** 2 + 1e-6).mean() / 2)

    if len(pieces) < 2:
        return None
    total, tried = np.sum(grams, axis=0), range(0, len(pieces), max(len(pieces) // 8, 1))
    error, ridge = min(
        (size([response_error(fitted(total - grams[i], ridge), [pieces[i]]) for i in tried]), ridge) for ridge in RIDGES
    )
    before = size([response_error(model, [pieces[i]]) for i in tried])
    return fitted(total, ridge) if error < before + np.log(WORTHWHILE) else None


def _relabelled(model: Model, changed: Model, pieces: tuple[Piece, ...]) -> list[Piece]:
    """Each run of joined pieces gains the difference between the two models' responses to its inputs."""
    count, depth, found = len(model.signals.outputs), model.regressors.depth, []
    starts = [index for index, piece in enumerate(pieces) if not piece.joined]
    for first, last in zip(starts, [*starts[1:], len(pieces)], strict=True):
        run = pieces[first:last]
        table = np.vstack([piece.values for piece in run])
        with np.errstate(all="ignore"):
            table[depth:, :count] += free_run(changed, table, depth) - free_run(model, table, depth)
        parts = np.split(table, np.cumsum([len(piece.values) for piece in run])[:-1])
        sane = (np.abs(table - model.centre) < 100 * model.spread).all()
        found += [replace(piece, values=part) if sane else piece for piece, part in zip(run, parts, strict=True)]
    return found
