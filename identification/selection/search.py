"""Choosing orders, delays, neighbourhood and ridge by the free-run error on held-back data.

One-step error chooses badly: it favours a model that copies the last measurement.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from identification.dataset import IdentificationError
from identification.models.arx import linear_part
from identification.models.surface import Locality, curvatures
from identification.options import FitOptions
from identification.selection.candidates import FOLDS, LEAST_GAIN, Candidate, Choice, Estimation
from identification.selection.dead_time import second_order
from identification.selection.moves import HIGHEST_ORDER, Move, locality_moves, structure_moves

# Budgets are counts of candidates and not times, so that a fit is repeatable.
MOST_TRIALS = 500  # in one descent
ENOUGH_TRIALS = 200  # after which no further descent starts
SURFACE_TERMS = 3  # what being nonlinear at all counts as
SLOW = 0.1  # a time constant, as a share of the recording
HOPELESS = (0.25, 0.1, 0.04)  # how far behind the leader a candidate is dropped, after each fold but the last


class Search:
    """Descents by single changes from the best of a few starts, first among linear models."""

    def __init__(self, estimation: Estimation, options: FitOptions, rows: int, progress: Callable[[str], None]) -> None:
        """`rows` is the length of the recording for which the user counts neighbours."""
        self._rows = rows
        self._estimation, self._options, self._progress = estimation, options, progress
        signals = estimation.data.signals
        self._outputs, self._variables = len(signals.outputs), len(signals.names)
        self._guesses = [
            self._imposed(Choice(second_order(estimation, output, smoothing)) for output in range(self._outputs))
            for smoothing in (0.0, 2.0, 8.0)
        ]
        # And one without dead time: in a nonlinear plant a late input can stand in for what is not linear.
        undelayed = (replace(choice.structure, delays=(1,) * self._variables) for choice in self._guesses[0])
        self._guesses.append(self._imposed(map(Choice, undelayed)))
        longest = np.max([[choice.structure.delays for choice in guess] for guess in self._guesses], axis=0) + 1
        self._moves = structure_moves(self._outputs, longest)
        self.warmup = int(longest.max()) + HIGHEST_ORDER  # every candidate is scored on the same rows
        if np.count_nonzero(estimation.good_run > self.warmup) < len(estimation.rows) / 4:
            raise IdentificationError(f"the stretches between gaps are too short: most need over {self.warmup} rows")
        self._errors: dict[Candidate, list[list[float]]] = {}  # by fold and block, as far as they were needed

    def linear(self) -> Candidate | None:
        starts = self._starts(smoothings=(0.0, 2.0, 8.0, 32.0), memories=(0,), locality=None)
        return self._descend(self._best(starts), self._moves)

    def slow_outputs(self, linear: Candidate | None) -> list[int]:
        """Those that a model has run away, or settle so slowly that the recording can hardly show it."""
        model = self._estimation.model(linear or self._guesses[2])
        slopes, regressors = linear_part(model).slopes, model.regressors
        own = slopes * (regressors.columns == np.arange(self._outputs)[:, None])
        return np.flatnonzero(
            (1 - own.sum(axis=1)) * SLOW * len(self._estimation.rows) < own @ regressors.lags
        ).tolist()

    def local(self, linear: Candidate) -> Candidate | None:
        """The best of the descents from straight and curved local fits, each with a light and a heavy ridge."""
        starts = []
        for degree, ridge in product((1, 2), (1e-4, 1e-2)):
            everything, options = tuple(range(self._variables)), self._options
            locality = Locality(everything, (0.17, 0.34), ridge, degree, options.kernel, options.criterion)
            # Heavy smoothing mixes rows from far apart, which seldom suits a nonlinear model.
            family = self._starts(smoothings=(0.0, 2.0), memories=(0, 2), locality=locality)
            family.append(self._imposed(Choice(choice.structure, locality) for choice in linear))
            starts.append(self._best(family))
        found, enough = [], len(self._errors) + ENOUGH_TRIALS
        for start in sorted(starts, key=self.cost):
            if len(self._errors) < enough and self.cost(start) < min(map(self.cost, starts)) + HOPELESS[0]:
                found.append(self._descend(start, locality_moves(self._variables) + self._moves))
        return min(filter(None, found), key=self.cost, default=None)

    def ranked(self) -> list[Candidate]:
        """The candidates that were scored in full, best first."""
        scored = [candidate for candidate, errors in self._errors.items() if len(errors) == FOLDS]
        return sorted((candidate for candidate in scored if np.isfinite(self.cost(candidate))), key=self.cost)

    def cost(self, candidate: Candidate, folds: int = FOLDS) -> float:
        estimation = self._estimation
        if candidate not in self._errors:
            self._errors[candidate] = [] if estimation.is_usable(candidate) else [[np.inf]] * FOLDS
            self._progress(f"comparing models: {len(self._errors)} so far")
        errors = self._errors[candidate]
        for fold in range(len(errors), folds):
            errors.append(estimation.log_errors(estimation.model(candidate, fold), fold, self.warmup))
        return estimation.cost(errors[:folds], sum(map(_terms, candidate)))

    def _beats(self, trial: Candidate, leader: Candidate) -> bool:
        margins = enumerate((*HOPELESS, -LEAST_GAIN), start=1)
        return all(self.cost(trial, folds) < self.cost(leader, folds) + margin for folds, margin in margins)

    def _best(self, candidates: Sequence[Candidate]) -> Candidate:
        best = candidates[0]
        for candidate in candidates[1:]:
            best = candidate if self._beats(candidate, best) else best
        return best

    def _descend(self, best: Candidate, moves: Sequence[Move]) -> Candidate | None:
        limit = len(self._errors) + MOST_TRIALS
        everyone = list(range(self._outputs))
        # All outputs together first, which finds the right region in few trials, then each on its own.
        for groups in ([everyone], *[[[output] for output in everyone]] * 2):
            before = best
            for group, move in product(groups, moves):
                while len(self._errors) < limit:
                    trial = self._imposed(move(c) if i in group else c for i, c in enumerate(best))
                    if not self._beats(trial, best):
                        break
                    best = trial
            if best == before and len(groups) == self._outputs:
                break
        return self._delayed(best) if np.isfinite(self.cost(best)) else None

    def _delayed(self, best: Candidate) -> Candidate:
        """A long memory can mimic a dead time, and no single change leads from the one to the other."""
        for output, column in product(range(self._outputs), range(self._outputs, self._variables)):
            for delay in sorted({guess[output].structure.delays[column] for guess in self._guesses}):
                structure = best[output].structure
                if delay > structure.delays[column]:
                    choice = replace(best[output], structure=structure.reading(column, delay, structure.orders[column]))
                    trial = self._imposed((*best[:output], choice, *best[output + 1 :]))
                    best = trial if self._beats(trial, best) else best
        return best

    def _imposed(self, choices: Iterable[Choice]) -> Candidate:
        signals = self._estimation.data.signals
        return tuple(self._options.impose(choice, signals, self._rows) for choice in choices)

    def _starts(
        self, smoothings: Sequence[float], memories: Sequence[int], locality: Locality | None
    ) -> list[Candidate]:
        starts = []
        for guess, coupled, order, smoothing, memory in product(
            self._guesses, (True, False), (1, 2), smoothings, memories
        ):
            choices = []
            for output, choice in enumerate(guess):
                own = [order * (coupled or column == output) for column in range(self._outputs)]
                orders = (*own, *choice.structure.orders[self._outputs :])
                structure = replace(choice.structure, orders=orders, memory=memory, smoothing=smoothing)
                choices.append(Choice(structure, locality))
            starts.append(self._imposed(choices))
        return starts


def _terms(choice: Choice) -> float:
    features = len(choice.structure.columns)
    if choice.locality is None:
        return features
    return features + SURFACE_TERMS + len(curvatures(choice.structure, choice.locality))
