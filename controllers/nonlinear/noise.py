"""The filter's noise, found from its own errors, so that nobody has to type a covariance."""

import numpy as np

from identification.dataset import Array

FIRST, LEAST = 0.01, 1e-4  # standard deviations, in typical changes
SAMPLES = 100  # over which the noise is averaged
PACE = 0.1  # of the mean error
CLEAR = 3.0  # standard deviations
AJAR = 1e-3  # of the noise: without any opening, rounding alone would shut the filter for good


class Noise:
    """A model's error changes slowly, so the errors' differences show the measurement noise and their mean the rest."""

    def __init__(self, spread: Array) -> None:
        self._spread = spread
        self.variance = (FIRST * spread) ** 2
        self._seen = 2
        self.restart()

    def restart(self) -> None:
        self._last, self._lean = np.full(len(self._spread), np.nan), np.zeros(len(self._spread))

    def note(self, errors: Array) -> None:
        """NaN for a bad reading."""
        self._seen = min(self._seen + 1, SAMPLES)
        square = np.minimum((errors - self._last) ** 2 / 2, (2 * CLEAR) ** 2 * self.variance)  # a step is no noise
        change = np.nan_to_num(square - self.variance) / self._seen
        self.variance = np.maximum(self.variance + change, (LEAST * self._spread) ** 2)
        self._lean += PACE * np.nan_to_num(errors - self._lean)
        self._last = errors

    def opening(self, gain: Array) -> float:
        """The process noise of this sample, in typical changes. At most, it gives a random walk that filter gain."""
        sd = np.sqrt(self.variance)
        excess = np.abs(self._lean) - CLEAR * sd * np.sqrt(PACE / (2 - PACE))
        most = sd * gain / np.sqrt(1.001 - gain)
        return float((np.clip(excess, AJAR * sd, np.maximum(most, AJAR * sd)) / self._spread).max())
