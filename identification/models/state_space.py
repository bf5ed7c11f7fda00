"""Linear state-space systems, and the difference equations that have the same response."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import block_diag, expm

from identification.dataset import Array, IdentificationError
from identification.models.arx import Poles
from identification.models.model import Regressors

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
EXACT = 1e-6  # the relative error of a difference equation's frequency response
MOST_NOISE_GAIN = 10.0  # of the weights on past outputs, which must not take differences of high order


@dataclass(frozen=True, eq=False)
class Tap:
    """x(k + 1) gains column · v(k − delay), where v is one of the drivers."""

    driver: int
    delay: int
    column: Array


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x(k + 1) = a·x(k) + the taps, and y(k) = c·x(k), in deviations."""

    a: Array
    taps: tuple[Tap, ...]
    c: Array

    @classmethod
    def discrete(cls, a: Array, b: Array, c: Array, delays: Sequence[int]) -> "StateSpace":
        return cls(a, tuple(Tap(j, delay, b[:, j]) for j, delay in enumerate(delays)), c)

    @classmethod
    def sampled(cls, a: Array, b: Array, c: Array, delays: Sequence[float]) -> "StateSpace":
        """From dx/dt = a·x + b·v(t − delay), with time in samples and v held between them. Exact for any delay."""
        states = len(a)
        augmented = np.block([[a, b], [np.zeros((b.shape[1], states + b.shape[1]))]])
        whole = expm(augmented)[:states]
        taps = []
        for j, delay in enumerate(delays):
            samples, fraction = divmod(round(delay, 9), 1)
            late = expm(augmented * (1 - fraction))[:states, states + j]
            taps.append(Tap(j, int(samples), late))
            if fraction:
                taps.append(Tap(j, int(samples) + 1, whole[:, states + j] - late))
        return cls(whole[:, :states], tuple(taps), c)

    @classmethod
    def transfer(cls, driver: int, numerator: Array, denominator: Array, delay: float) -> "StateSpace":
        """From a proper transfer function in s, with time in samples.

        A direct term shows at the next sample, since an output is read before its input is written.
        """
        size = numerator[0] / denominator[0]  # taken out, since scipy drops a leading term that looks small
        a, b, c, direct = scipy.signal.tf2ss(numerator / size, denominator)
        c, direct = c * size, direct * size
        parts = [cls.sampled(a, b, c, [delay])] if len(denominator) > 1 else []
        if direct.any():
            parts.append(cls.discrete(np.zeros((1, 1)), direct, np.ones((1, 1)), [int(round(delay, 9))]))
        system = cls.summed(parts)
        return cls(system.a, tuple(Tap(driver, tap.delay, tap.column) for tap in system.taps), system.c)

    @classmethod
    def summed(cls, parts: Sequence["StateSpace"]) -> "StateSpace":
        """The system whose outputs are the sums of the parts'."""
        ends = np.cumsum([len(part.a) for part in parts])
        taps = [
            Tap(tap.driver, tap.delay, np.pad(tap.column, (end - len(part.a), ends[-1] - end)))
            for part, end in zip(parts, ends, strict=True)
            for tap in part.taps
        ]
        return cls(block_diag(*(part.a for part in parts)), tuple(taps), np.hstack([part.c for part in parts]))

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.a)).max()) if np.isfinite(self.a).all() else np.inf

    def frequency_response(self, z: np.ndarray, drivers: int) -> np.ndarray:
        """(frequencies, outputs, drivers) at the points z of the complex plane."""
        b = np.zeros((len(z), len(self.a), drivers), dtype=complex)
        for tap in self.taps:
            b[:, :, tap.driver] += np.outer(z**-tap.delay, tap.column)
        return self.c @ np.linalg.solve(z[:, None, None] * np.eye(len(self.a)) - self.a, b)

    def step_response(self, steps: int, drivers: int) -> Array:
        """Of the first output (steps, drivers), from sample 1."""
        seen = [self.c[0]]
        for _ in range(steps - 1):
            seen.append(seen[-1] @ self.a)
        sums, response = np.cumsum(seen, axis=0), np.zeros((steps, drivers))
        for tap in self.taps:
            response[tap.delay :, tap.driver] += sums[: max(steps - tap.delay, 0)] @ tap.column
        return response

    def equations(self, drivers: int, most_gain: float = MOST_NOISE_GAIN) -> tuple[Regressors, Array]:
        """Slopes (outputs, terms) on past outputs and drivers, for a stable system. Unmeasured states drop out.

        c·aⁿ is written as a sum of c·aⁱ for i < n. The least n is the observability index, but close poles then
        need huge weights of alternating sign, so n grows until the weights of least norm are modest and exact.
        """
        z = np.exp(1j * np.r_[0, np.geomspace(0.1 * (1 - self.radius), np.pi, 40)])
        wanted = self.frequency_response(z, drivers)
        size = np.abs(wanted).max(axis=0) + 1e-300
        outputs = len(self.c)
        scale = (size / size.max(axis=0)).sum(axis=1)  # of each output, since they come in any units
        scale[scale < 1e-100] = 1.0
        for order in ORDERS:
            regressors, slopes, noise_gain = self._equations(order, scale)
            by_column = regressors.columns[:, None] == np.arange(outputs + drivers)
            sums = np.einsum("ot,ft,tv->fov", slopes, z[:, None] ** -regressors.lags, by_column, optimize=True)
            if (order == 1 or noise_gain <= most_gain) and Poles(regressors, outputs).radius(slopes) < 1:
                found = np.linalg.solve(np.eye(outputs) - sums[..., :outputs], sums[..., outputs:])
                if (np.abs(found - wanted) <= EXACT * np.maximum(size, EXACT * size.max())).all():
                    return regressors, slopes
        raise IdentificationError("it has too many slow poles close together; simplify it, or sample it more slowly")

    def _equations(self, order: int, scale: Array) -> tuple[Regressors, Array, float]:
        outputs = len(self.c)
        powers = [self.c]
        for _ in range(order):
            powers.append(powers[-1] @ self.a)
        seen = np.vstack(powers[-2::-1]) / np.tile(scale, order)[:, None]  # by rising lag
        states = np.linalg.norm(seen, axis=0) + 1e-300
        balanced = np.linalg.lstsq((seen / states).T, (powers[-1] / scale[:, None] / states).T, rcond=1e-13)[0].T
        weights = (balanced * scale[:, None] / np.tile(scale, order)).reshape(outputs, order, outputs)
        slopes: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(outputs))
        gain = self.c
        for lag in range(1, order + 1):
            for output in range(outputs):
                slopes[output, lag] += weights[:, lag - 1, output]
            for tap in self.taps:
                slopes[outputs + tap.driver, lag + tap.delay] += gain @ tap.column
            gain = gain @ self.a - weights[:, lag - 1] @ self.c
        terms = tuple(sorted(slopes))
        noise_gain = float(np.linalg.norm(balanced, axis=1).max())
        return Regressors(terms), np.column_stack([slopes[term] for term in terms]), noise_gain
