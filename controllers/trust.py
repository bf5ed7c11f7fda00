"""How far the nonlinear part of a model is believed."""

from identification.dataset import Array
from identification.model import Model

FULL_SHARE = 0.6  # above 0.5 the whole model predicts better than its linear part alone
CLEAR_SAMPLES = 10  # samples in which the record changes, where the two predictions differ clearly
NOISY_SAMPLES = 100  # and at least as many as this, where they differ by no more than the noise
PACE = 0.2  # of the running means


class Trust:
    """The product of two numbers between 0 and 1.

    Support falls where the plant, or the end of its plan, is far from the estimation data. The record is the
    share s for which linear + s·nonlinear has lately predicted best, tracked by normalised least mean squares.
    It moves only on evidence. If it recovered with time instead, a loop that had calmed down on the linear
    model would return to the bad one, again and again.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._scale = model.spread[: len(model.signals.outputs)]
        self._share = self._support = 1.0
        self._noise = 0.0

    def update(self, errors: Array, points: Array) -> float:
        """`errors` (2, outputs) are the innovations of the whole model and of its linear part."""
        whole, linear = errors / self._scale
        gap = linear - whole
        self._noise += PACE * (min(whole @ whole, linear @ linear) - self._noise)
        evidence = CLEAR_SAMPLES * gap @ gap + NOISY_SAMPLES * self._noise + 1e-8
        self._share = min(max(self._share + gap @ (linear - self._share * gap) / evidence, 0.0), 1.0)
        self._support += PACE * (self._model.support(points).min() - self._support)
        return float(self._support * min(self._share / FULL_SHARE, 1.0))
