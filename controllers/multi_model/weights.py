"""How much each member of a bank counts."""

import numpy as np

from controllers.multi_model.estimator import BankEstimator
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.models.bank import Bank

LEAK = 0.01  # the share of the evidence that is forgotten each sample
PACE = 0.1  # of the running mean of the noise
CAUTION = 4.0  # the innovations are neither white nor independent of the moves, so they count as this much noisier
LEAST_NOISE = 1e-3  # standard deviations


class Weights:
    """`values` are positive, sum to 1, and hold over the whole horizon."""

    def __init__(self, bank: Bank, estimator: BankEstimator) -> None:
        self._bank = bank
        self.values = self._prior = bank.validity(estimator.point(np.eye(len(bank.names))[0]))[0]
        self._posterior = self._prior
        self._noise = np.zeros(len(bank.signals.outputs))

    def update(self, estimator: BankEstimator, tuning: Tuning, importance: Array) -> None:
        """`importance` (outputs,) is the paper's C."""
        if tuning.weighting == "error" and tuning.formulation != "smpc":
            self.values = by_error(np.sqrt(np.square(estimator.bias) @ np.square(importance)))
            return
        prior = self._bank.validity(estimator.point(self.values))[0]
        self._learn(estimator.innovations, prior)
        if tuning.formulation == "smpc":  # equation 16
            nearest = prior >= prior.max() * (1 - 1e-9)
            self.values = np.eye(len(prior))[np.argmax(self._posterior * nearest)]
        else:
            self.values = self._posterior if tuning.weighting == "bayesian" else prior

    def _learn(self, innovations: Array, prior: Array) -> None:
        """Bayes' rule. As far as the plant has moved between regions, its evidence gives way to their validity."""
        squares = np.square(innovations / self._bank.spread[: len(self._noise)])
        self._noise += PACE * (squares[squares.sum(axis=1).argmin()] - self._noise)
        moved = min(0.5 * np.abs(prior - self._prior).sum() + LEAK, 1.0)
        logs = np.log((1 - moved) * self._posterior + moved * prior)
        logs -= 0.5 * squares @ (1 / (CAUTION * self._noise + LEAST_NOISE**2))
        odds = np.exp(np.maximum(logs - logs.max(), -60.0))
        self._posterior, self._prior = odds / odds.sum(), prior


def by_error(errors: Array) -> Array:
    """Equation 7. Where it would divide by zero, the members count alike."""
    total = errors.sum()
    if len(errors) == 1 or total < 1e-12:
        return np.full(len(errors), 1 / len(errors))
    return (1 - errors / total) / (len(errors) - 1)
