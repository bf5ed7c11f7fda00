"""From a recording to a short list of models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from identification.dataset import Dataset, IdentificationError
from identification.ml.split import TEST, TRAINING, VALIDATION, Split
from identification.models.model import Model
from identification.options import WITH_INTEGRATORS, FitOptions
from identification.regions import find_bank
from identification.selection.candidates import Candidate, Estimation
from identification.selection.orders import choose_subspace
from identification.selection.search import Search
from identification.subspace import Subspace
from identification.validation import Score, free_runs

FEWEST_ROWS = 40
ROWS_PER_VARIABLE = 15
SEARCH_ROWS, SLICE = 6000, 1000  # a longer recording is searched on its liveliest slices, and fitted on all
MOST_ROWS = 100_000
FINALISTS = 3
AS_GOOD = 0.1  # of cost, which is a tenth of the error
SHORT_LIST_MARGIN = 0.25  # of cost, for each output


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, how it was chosen, and how that choice did on held-back blocks."""

    model: Model
    settings: dict[str, Any]  # by output, in the words of the options that would fix them
    score: Score
    cost: float  # the search's: comparable among the fits of one recording


@dataclass(frozen=True, eq=False)
class Shortlist:
    finalists: list[Fit]  # best first
    linear: Fit  # the best ARX
    methods: list[Fit]  # the best of each method that was tried, best first


def shortlist(data: Dataset, options: FitOptions, progress: Callable[[str], None]) -> Shortlist:
    """`data` is on the scales of the options' transforms."""
    _check(data, options)
    if options.method == "ml":
        return _learnt(data, options, progress)
    fitter = _Fitter(data, options, progress)
    linear, options = fitter.linear(), fitter.options
    fits = [] if options.method == "subspace" else fitter.equations()
    if options.method == "bank":
        fits = [fitter.bank()]
    if options.method == "subspace" or (options.method == "auto" and not options.fixes_equations):
        fits += fitter.subspace()
    if not fits:
        raise IdentificationError("no subspace model is stable on these data; try another order, window or method")
    fits.sort(key=lambda fit: fit.cost)
    methods: dict[str, Fit] = {}
    for fit in sorted([*fits, linear], key=lambda fit: fit.cost):
        methods.setdefault(fit.model.method, fit)
    close = [fit for fit in fits if fit.cost < fits[0].cost + SHORT_LIST_MARGIN * len(data.signals.outputs)]
    return Shortlist(close or fits[:1], linear, list(methods.values()))


def _learnt(data: Dataset, options: FitOptions, progress: Callable[[str], None]) -> Shortlist:
    """The test rows take no part in any choice, not even of the lags."""
    if not (find_spec("sklearn") and find_spec("optuna")):
        raise IdentificationError("method: ml needs the ml extra: pip install scikit-learn optuna")
    from identification.ml.search import search

    split = Split(data)
    fitter = _Fitter(split.part(TRAINING, VALIDATION), options, progress)
    fits = sorted(
        (Fit(**vars(each)) for each in search(data, split, fitter.lags, options, progress)), key=lambda f: f.cost
    )
    linear = fitter.linear()
    linear = replace(linear, score=free_runs(linear.model, split.part(TEST), linear.model.regressors.depth))
    close = [fit for fit in fits if fit.cost < fits[0].cost + SHORT_LIST_MARGIN * len(data.signals.outputs)]
    return Shortlist(close or fits[:1], linear, fits)


class _Fitter:
    """Every method is scored on the same held-back rows."""

    def __init__(self, data: Dataset, options: FitOptions, progress: Callable[[str], None]) -> None:
        self.options, self._progress = options, progress
        self._whole = whole = Estimation(data)
        self._searched = whole if len(whole.rows) <= SEARCH_ROWS else Estimation(_liveliest(data, whole))
        self._search = Search(self._searched, options, len(whole.rows), progress)
        linear = self._search.linear()
        if options.integrating is None and options.method in WITH_INTEGRATORS:
            linear = self._with_integrators(linear)
        if linear is None:
            raise IdentificationError(
                "no stable model fits these data. The plant may run away, or have a level to name as integrating, "
                "or the orders and dead times may be too long for the stretches between gaps"
            )
        self.lags = self._best = linear

    def _with_integrators(self, best: Candidate | None) -> Candidate | None:
        """Each very slow output is tried as an integrator, and stays one if that predicts about as well."""
        names, slow = self._whole.data.signals.outputs, self._search.slow_outputs(best)
        # Without any stable model they are first tried all together, since each may stand in the others' way.
        for group in [slow] * (best is None and len(slow) > 1) + [[output] for output in slow]:
            known = self.options.integrating or ()
            if new := tuple(names[output] for output in group if names[output] not in known):
                options = replace(self.options, integrating=known + new)
                search = Search(self._searched, options, len(self._whole.rows), self._progress)
                found = search.linear()
                if found is not None and (best is None or search.cost(found) < self._search.cost(best) + AS_GOOD):
                    self.options, self._search, best = options, search, found
        return best

    def linear(self) -> Fit:
        return self._fit(self.lags)

    def equations(self) -> list[Fit]:
        """The best few ARX or MoD models, each with other lags."""
        search, method = self._search, self.options.method
        if method != "arx" and search.local(self.lags) is None and method == "mod":
            raise IdentificationError("no local model gives a finite simulation of these data; try method arx")
        ranked = [candidate for candidate in search.ranked() if method != "mod" or candidate[0].locality]
        finalists: dict[object, Candidate] = {}
        for candidate in ranked:
            close = search.cost(candidate) < search.cost(ranked[0]) + SHORT_LIST_MARGIN * len(candidate)
            if close and len(finalists) < FINALISTS and self._whole.is_usable(candidate):
                finalists.setdefault(tuple(choice.structure.regressors for choice in candidate), candidate)
        if not finalists:
            raise IdentificationError("no model is stable on the whole recording; fit on a part with one regime")
        self._best = next(iter(finalists.values()))
        return [self._fit(candidate) for candidate in finalists.values()]

    def bank(self) -> Fit:
        """From the best of `equations`."""

        def without(fold: int) -> Model:
            self._progress(f"finding the operating regions, without fold {fold + 1}")
            return find_bank(self._searched.model(self._best, fold), self._searched.without(fold))

        source = self._fit(self._best)
        score = self._searched.held_back(without, self._search.warmup)
        return replace(source, model=find_bank(source.model, self._whole.data), score=score)

    def subspace(self) -> list[Fit]:
        """The best model that is stable on the whole recording too, if there is one."""
        searched, warmup, data = self._searched, self._search.warmup, self._whole.data
        disturbances = self.options.disturbance_model

        def without(window: int, order: int, fold: int) -> Model:
            return Subspace(searched.without(fold), window).model(order)

        for cost, window, order in choose_subspace(searched, self.options, warmup, self._progress)[:10]:
            try:
                whole = Subspace(data, window)
                whole.model(order)
            except IdentificationError:
                continue
            settings: dict[str, Any] = {"order": order, "window": window, "disturbance_model": disturbances}
            settings["dead_time"] = dict.fromkeys(data.signals.inputs + data.signals.disturbances, 0)  # states hold it
            score = searched.held_back(partial(without, window, order), warmup)
            return [Fit(whole.model(order, disturbances), dict.fromkeys(data.signals.outputs, settings), score, cost)]
        return []

    def _fit(self, candidate: Candidate) -> Fit:
        signals, rows = self._whole.data.signals, len(self._whole.rows)
        settings = {name: c.settings(signals, rows) for name, c in zip(signals.outputs, candidate, strict=True)}
        score = self._searched.held_back(partial(self._searched.model, candidate), self._search.warmup)
        return Fit(self._whole.model(candidate), settings, score, self._search.cost(candidate))


def _check(data: Dataset, options: FitOptions) -> None:
    signals = data.signals
    for name in options.dead_time:
        if name not in signals.inputs + signals.disturbances:
            raise IdentificationError(f"dead_time.{name}: no such input or disturbance")
    for name in set(options.integrating or ()) - set(signals.outputs):
        raise IdentificationError(f"integrating: {name!r} is not one of the outputs")
    if options.disturbance_model not in ("output", "input", "mixed"):
        for name in options.disturbance_model.split(","):
            if name.strip() not in signals.names:
                raise IdentificationError("disturbance_model: give output, input, mixed, or a variable for each output")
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
