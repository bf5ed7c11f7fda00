"""A first estimate of the dead times, for the search to refine."""

from functools import partial

import numpy as np

from identification.dataset import Array, Indices
from identification.models.arx import fit_equation
from identification.models.structure import Structure
from identification.selection.candidates import Estimation

LONGEST_DELAY = 120  # samples, unless the user states a dead time
# Among many delays one fits by chance, so a longer one must earn its place: the share of the squared error
# that each factor of e must remove, in a long recording and, over the number of rows, in a short one.
DELAY_COST, SHORT_DELAY_COST = 0.05, 20


def second_order(estimation: Estimation, output: int, smoothing: float) -> Structure:
    """A second-order equation with the delays that fit best, found for one input at a time."""
    signals = estimation.data.signals
    outputs, variables = len(signals.outputs), len(signals.names)
    longest = max(min(LONGEST_DELAY, len(estimation.rows) // 10), 1)
    while longest > 1 and np.count_nonzero(estimation.good_run > longest + 1) < 0.7 * len(estimation.rows):
        longest //= 2  # the stretches between gaps are short
    cost = partial(_cost, estimation.standardised, np.flatnonzero(estimation.good_run > longest + 1))
    # It reads the other outputs too, or an effect that passes through one of them would look like dead time.
    best = Structure(output, outputs, (1,) * variables, (2,) * variables, smoothing=smoothing)
    for column in [*range(outputs, variables)] * min(variables - outputs, 2):
        best = min((best.reading(column, delay, 2) for delay in range(1, longest + 1)), key=cost)
    return best


def _cost(table: Array, rows: Indices, structure: Structure) -> float:
    points, target = structure.equations(table, rows)
    equation = fit_equation(structure, points, target)
    squares = np.mean(structure.smooth(target - equation[0] - points @ equation[1:]) ** 2)
    return float(
        np.log(squares + 1e-14) + np.log(structure.delays).sum() * max(DELAY_COST, SHORT_DELAY_COST / len(rows))
    )
