"""Plant-friendly test signals: zippered multisines with a minimum crest factor.

The spectrum follows Banerjee et al. 2025, section 4.2.1, and the phases the method of Guillaume et al. that
they use: minimise the p-norm of the signal for a rising p, which tends to its peak.
"""

from dataclasses import dataclass
from math import ceil, pi

import numpy as np
from scipy.optimize import minimize

from identification.dataset import Array, IdentificationError

MAX_PERIOD = 20_000  # samples


@dataclass(frozen=True)
class Multisine:
    """A design for the band 1 / (beta·tau_high) ≤ ω ≤ alpha / tau_low, with times in samples.

    The inputs take turns at the harmonics, so each is uncorrelated with the others. With a `direction` the
    design is the modified one: a further turn moves all inputs together along it, `gamma` times as strongly.
    """

    amplitudes: tuple[float, ...]  # each input's largest deviation
    tau_low: float
    tau_high: float
    cycles: int = 3
    alpha: float = 2.0
    beta: float = 3.0
    low_ratio: float = 0.5  # amplitude below the band, relative to the band's
    high_ratio: float = 0.1  # and above it
    direction: tuple[float, ...] | None = None
    gamma: float = 1.0
    seed: int = 0
    max_moves: tuple[float, ...] | None = None  # for the phases to keep to, as far as the spectrum lets them

    def __post_init__(self) -> None:
        if not 0 < self.tau_low <= self.tau_high:
            raise IdentificationError("tau_low: must be above 0, and no longer than tau_high")
        if self.direction is not None and not np.linalg.norm(self.direction):
            raise IdentificationError("direction: is zero for every input")
        if self.period > MAX_PERIOD:
            raise IdentificationError(
                f"tau_high: one cycle would take {self.period} samples, and the most is {MAX_PERIOD}"
            )

    @property
    def turns(self) -> int:
        return len(self.amplitudes) + (self.direction is not None)

    @property
    def period(self) -> int:
        """Samples in a cycle: enough for the first harmonic of every turn to lie below the band."""
        return 2 * ceil(max(pi * self.beta * self.tau_high, 8) * self.turns)

    def spectrum(self) -> Array:
        """The signed amplitude of each harmonic (period / 2 + 1, inputs), before scaling."""
        harmonic = np.arange(self.period // 2 + 1)
        # Whole rounds of turns share a level, so that every input gets the same spectrum.
        frequency = 2 * pi * ((harmonic - 1) // self.turns * self.turns + 1) / self.period
        level = np.where(frequency > self.alpha / self.tau_low, self.high_ratio, 1.0)
        level[: self.turns + 1] = self.low_ratio
        level[[0, -1]] = 0.0
        shares = np.eye(len(self.amplitudes))
        if self.direction is not None:
            shares = np.vstack([self.gamma * np.array(self.direction) / np.linalg.norm(self.direction), shares])
        return level[:, None] * shares[(harmonic - 1) % self.turns]

    def signal(self) -> Array:
        """Deviations from the operating point (cycles · period, inputs).

        Each cycle has phases of its own. A repeated cycle would revisit the same states, which teaches a
        local model nothing and makes held-back data look easier than they are.
        """
        random = np.random.default_rng(self.seed)
        spectrum = self.spectrum()
        spectrum /= np.linalg.norm(spectrum, axis=0)
        if self.max_moves is not None:
            # The moves become further signals, scaled so that max_move is as high a peak as the amplitude.
            difference = 1 - np.exp(-2j * pi * np.arange(len(spectrum)) / self.period)
            moves = spectrum * difference[:, None] * np.divide(self.amplitudes, self.max_moves)
            spectrum = np.hstack([spectrum, moves])
        cycles = []
        for _ in range(self.cycles):
            cycle = _minimum_crest(spectrum, random.uniform(0, 2 * pi, len(spectrum)))[:, : len(self.amplitudes)]
            cycle /= np.abs(cycle).max(axis=0)
            cycles.append(np.roll(cycle, -int(np.abs(cycle).max(axis=1).argmin()), axis=0))
        return np.vstack(cycles) * self.amplitudes


def spread_evenly(signal: Array, low: Array, high: Array) -> Array:
    """The same ups and downs, with each column's values spread evenly from `low` to `high`.

    A signal of low crest factor sits mostly at its two ends, and shows a nonlinear model nothing in between.
    """
    return low + (high - low) * signal.argsort(axis=0).argsort(axis=0) / (len(signal) - 1)


def crest_factor(signal: Array) -> Array:
    """Each column's peak over its root mean square."""
    return np.abs(signal).max(axis=0) / np.sqrt(np.mean(signal**2, axis=0))


def _minimum_crest(spectrum: Array, phases: Array) -> Array:
    """One cycle, with one phase for each harmonic so that shared harmonics stay in step."""

    def log_norm(phases: Array, power: int) -> tuple[float, Array]:
        lines = spectrum * np.exp(1j * phases)[:, None]
        cycle = np.fft.irfft(lines, axis=0)
        peak = np.abs(cycle).max()
        weight = np.abs(cycle / peak) ** (power - 2)
        total = np.sum(weight * cycle**2)
        pull = np.fft.rfft(weight * cycle / total, axis=0)
        gradient = -2 / len(cycle) * np.imag(lines * pull.conj()).sum(axis=1)
        return np.log(peak) + np.log(total / peak**2) / power, gradient

    for power in (4, 16, 64, 256):
        phases = minimize(log_norm, phases, (power,), "L-BFGS-B", jac=True, options={"maxiter": 60}).x
    return np.fft.irfft(spectrum * np.exp(1j * phases)[:, None], axis=0)
