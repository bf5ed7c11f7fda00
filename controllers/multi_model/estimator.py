"""One history of the plant, which every member reads, and a bias for each that explains it."""

import numpy as np

from controllers.tuning import Upsets
from identification.dataset import Array, Indices
from identification.models.bank import Bank


class BankEstimator:
    """Past outputs and inputs stand in for the states, so these need not be measured.

    With `output` upsets a measurement shifts the whole output history by f·innovation, as in the 3DoF
    estimator, and tau_u has its exact meaning. With `state` upsets the history is what was measured and each
    bias is its member's one-step error, filtered by tau_u. At tau_u = 0 that is the paper's equation 5.
    """

    def __init__(self, bank: Bank, values: Array, moved: Indices) -> None:
        """Start from rest at `values`, one for each of the bank's variables. `moved` are the mv's columns."""
        self._bank, self._moved = bank, moved
        regressors = bank.regressors
        self._outputs = count = len(bank.signals.outputs)
        self._history = np.tile(values, (regressors.depth + 1, 1))
        self._cells = ((regressors.depth - regressors.lags) * len(values) + regressors.columns)[None]
        self.drift = np.zeros(count)  # the upset's rise per sample, which only a type 2 filter estimates
        self.bias = values[:count] - self._each()  # (members, outputs)
        self.innovations = np.zeros(self.bias.shape)  # each member's latest, 0 for a bad reading

    @property
    def history(self) -> Array:
        """The last samples (depth, variables), oldest first. The inputs of the last are not yet decided."""
        return self._history[1:]

    @property
    def point(self) -> Array:
        """The regressors (1, terms) of the next sample, if the inputs are held."""
        return self.history.take(self._cells)

    def update(self, values: Array, weights: Array, gains: tuple[Array, Array], upsets: Upsets) -> None:
        """Take in one sample of every variable, with NaN for a bad reading."""
        count, history = self._outputs, self._history
        good = values == values
        history[:-1] = history[1:]
        np.copyto(history[-1], values, where=good)
        history[-2, self._moved] = history[-1, self._moved]  # what is read back was in force until now
        self.drift *= gains[1] > 0
        each = self._each() + self.bias
        self.innovations = (history[-1, :count] - each - self.drift) * good[:count]
        predicted, innovation = weights @ each, weights @ self.innovations
        if upsets == "state":
            history[-1, :count] = predicted + self.drift + innovation
            self.bias += self.drift + gains[0] * self.innovations
        else:
            history[-1, :count] = predicted
            history[:, :count] += self.drift + gains[0] * innovation
            self.bias = history[-1, :count] - self._each()
        self.drift += gains[1] * innovation

    def _each(self) -> Array:
        return self._bank.each(self._history.take(self._cells))[:, 0]
