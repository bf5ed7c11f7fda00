"""An estimator for each member of a bank, all in one array."""

import numpy as np

from controllers.tuning import Upsets
from identification.dataset import Array, Indices
from identification.models.bank import Bank


class BankEstimator:
    """Past outputs and inputs stand in for the states, so these need not be measured.

    With `output` upsets a measurement shifts a member's whole output history by f·innovation, as in the 3DoF
    estimator, and tau_u has its exact meaning. With `state` upsets the history is what was measured and the
    bias is the one-step error, filtered by tau_u. At tau_u = 0 that is the paper's equation 5.
    """

    def __init__(self, bank: Bank, values: Array, moved: Indices) -> None:
        """Start from rest at `values`, one for each of the bank's variables. `moved` are the mv's columns."""
        self._bank, self._moved = bank, moved
        regressors, members = bank.regressors, len(bank.names)
        self._outputs = count = len(bank.signals.outputs)
        self._history = np.tile(values, (members, regressors.depth + 1, 1))
        cells = (regressors.depth - regressors.lags) * len(values) + regressors.columns
        self._cells = cells + self._history[0].size * np.arange(members)[:, None, None]
        # All (members, outputs). The drift is the upset's rise per sample, which only a type 2 filter estimates.
        self.bias = values[:count] - self._each()
        self.drift, self.innovations = np.zeros((2, members, count))

    @property
    def history(self) -> Array:
        """The last samples (members, depth, variables), oldest first. The inputs of the last are not yet decided."""
        return self._history[:, 1:]

    def point(self, weights: Array) -> Array:
        """The weighted regressors (1, terms) of the next sample, if the inputs are held."""
        return weights[None] @ self._history.take(self._cells[:, 0] + self._history.shape[2])

    def update(self, values: Array, gains: tuple[Array, Array], upsets: Upsets) -> None:
        """Take in one sample of every variable, with NaN for a bad reading."""
        count, history = self._outputs, self._history
        good = values == values
        history[:, :-1] = history[:, 1:]
        np.copyto(history[:, -1], values, where=good)
        history[:, -2, self._moved] = history[:, -1, self._moved]  # what is read back was in force until now
        self.drift *= gains[1] > 0
        predicted = self._each() + self.bias
        self.innovations = (history[:, -1, :count] - predicted - self.drift) * good[:count]
        correction = self.drift + gains[0] * self.innovations
        if upsets == "state":
            history[:, -1, :count] = predicted + self.drift + self.innovations
            self.bias += correction
        else:
            history[:, -1, :count] = predicted
            history[:, :, :count] += correction[:, None]
            self.bias = history[:, -1, :count] - self._each()
        self.drift += gains[1] * self.innovations

    def _each(self) -> Array:
        return self._bank.each(self._history.take(self._cells))[:, 0]
