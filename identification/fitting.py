"""From a recording to a short list of models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from identification.dataset import Dataset, IdentificationError
from identification.models.model import Model
from identification.options import FitOptions
from identification.regions import find_bank
from identification.selection.candidates import Candidate, Estimation
from identification.selection.search import Search
from identification.validation import Score

FEWEST_ROWS = 40
ROWS_PER_VARIABLE = 15
SEARCH_ROWS, SLICE = 6000, 1000  # a longer recording is searched on its liveliest slices, and fitted on all
MOST_ROWS = 100_000
FINALISTS = 3
SHORT_LIST_MARGIN = 0.25  # of cost, for each output


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, how it was chosen, and how that choice scored on held-back blocks."""

    model: Model
    choices: Candidate
    score: Score


def shortlist(data: Dataset, options: FitOptions, progress: Callable[[str], None]) -> tuple[list[Fit], Fit]:
    """The best few models of the asked kind, each with other lags and best first, and the best linear one.

    `data` is on the scales of the options' transforms.
    """
    _check(data, options)
    whole = Estimation(data)
    searched = whole if len(whole.rows) <= SEARCH_ROWS else Estimation(_liveliest(data, whole))
    search = Search(searched, options, len(whole.rows), progress)
    linear = search.linear()
    if linear is None:
        raise IdentificationError(
            "no stable model fits these data. The plant may integrate or run away, as a level does, "
            "or the orders and dead times may be too long for the stretches between gaps"
        )
    local = None if options.method == "arx" else search.local(linear)
    if local is None and options.method == "mod":
        raise IdentificationError("no local model gives a finite simulation of these data; try method arx")

    def fit(candidate: Candidate) -> Fit:
        score = searched.held_back(partial(searched.model, candidate), search.warmup)
        return Fit(whole.model(candidate), candidate, score)

    def bank(candidate: Candidate) -> Fit:
        def without(fold: int) -> Model:
            progress(f"finding the operating regions, without fold {fold + 1}")
            return find_bank(searched.model(candidate, fold), searched.without(fold))

        return Fit(find_bank(whole.model(candidate), data), candidate, searched.held_back(without, search.warmup))

    ranked = [c for c in search.ranked() if options.method != "mod" or c[0].locality]
    finalists: dict[object, Candidate] = {}
    for candidate in ranked:
        close = search.cost(candidate) < search.cost(ranked[0]) + SHORT_LIST_MARGIN * len(candidate)
        if close and len(finalists) < FINALISTS and whole.is_usable(candidate):
            finalists.setdefault(tuple(choice.structure.regressors for choice in candidate), candidate)
    if not finalists:
        raise IdentificationError("no model is stable on the whole recording; fit on a part with one regime")
    if options.method == "bank":
        return [bank(next(iter(finalists.values())))], fit(linear)
    return [fit(candidate) for candidate in finalists.values()], fit(linear)


def _check(data: Dataset, options: FitOptions) -> None:
    signals = data.signals
    for name in options.dead_time:
        if name not in signals.inputs + signals.disturbances:
            raise IdentificationError(f"dead_time.{name}: no such input or disturbance")
    good = data.values[np.isfinite(data.values).all(axis=1)]
    needed = max(FEWEST_ROWS, ROWS_PER_VARIABLE * len(signals.names)) + 5 * max(options.dead_time.values(), default=0)
    if len(good) < needed:
        bad = [name for name, column in zip(signals.names, data.values.T, strict=True) if np.isnan(column).all()]
        cause = f" ({', '.join(bad)} never has a good value)" if bad and len(data) else ""
        raise IdentificationError(f"too few rows: {len(good)} are usable{cause}, and this fit needs {needed}")
    if len(good) > MOST_ROWS:
        raise IdentificationError(f"too many rows: {len(good)}, and the most is {MOST_ROWS}; keep the test's part")
    for name, column in zip(signals.names, good.T, strict=True):
        if np.abs(column).max() > 1e30:
            raise IdentificationError(f"{name} reaches {np.abs(column).max():g}, which no instrument measures")
        if np.ptp(column) <= 1e-9 * np.abs(column).max():
            advice = "there is nothing to predict" if name in signals.outputs else "move it in a test, or leave it out"
            raise IdentificationError(f"{name} is constant at {column[0]:g} throughout; {advice}")
    drivers = signals.inputs + signals.disturbances
    correlation = np.atleast_2d(np.corrcoef(good[:, len(signals.outputs) :].T))
    for i, j in np.argwhere(np.triu(np.abs(correlation), 1) > 1 - 1e-7):
        raise IdentificationError(
            f"{drivers[i]} and {drivers[j]} always move together, so their effects cannot be told apart"
        )


def _liveliest(data: Dataset, whole: Estimation) -> Dataset:
    """The slices in which the inputs vary most, in their order, with a gap wherever one is left out."""
    signals = data.signals
    inputs = whole.standardised[:, len(signals.outputs) : len(signals.outputs) + len(signals.inputs)]
    slices = np.array_split(whole.rows, len(whole.rows) // SLICE)
    variances = np.array([inputs[rows].var(axis=0) for rows in slices])
    # Each input takes turns at choosing, in case they were tested one at a time.
    chosen = list(dict.fromkeys(np.argsort(-variances, axis=0).ravel().tolist()))[: SEARCH_ROWS // SLICE]
    kept = np.sort(np.concatenate([slices[index] for index in chosen]))
    return replace(data, values=np.insert(data.values[kept], np.flatnonzero(np.diff(kept) > 1) + 1, np.nan, axis=0))
