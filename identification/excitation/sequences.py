"""Test signals made of steps. Each is (samples, variables), between −1 and 1."""

from itertools import combinations, product

import numpy as np
import scipy

from identification.dataset import Array, IdentificationError

MOST_FACTORS = 8  # that are varied fully


def factorial(variables: int, fraction: int, seed: int) -> Array:
    """The rows of a two-level design 2^(variables − fraction), in random order, so that a drift favours none.

    Each further variable follows an interaction of the first ones, the highest orders first.
    """
    free = variables - fraction
    if free > MOST_FACTORS:
        raise IdentificationError(f"fraction: {variables} variables need at least {variables - MOST_FACTORS}")
    generators = [group for size in range(free, 1, -1) for group in combinations(range(free), size)]
    if free < 1 or len(generators) < fraction:
        raise IdentificationError(f"fraction: {fraction} leaves too few pulses to tell {variables} variables apart")
    full = np.array(list(product((-1.0, 1.0), repeat=free)))
    design = np.column_stack([full, *(full[:, list(group)].prod(axis=1) for group in generators[:fraction])])
    return np.random.default_rng(seed).permutation(design)


def pulses(design: Array, length: int, rest: int) -> Array:
    return np.vstack([np.pad(np.tile(row, (length, 1)), ((0, rest), (0, 0))) for row in design])


def prbs_bits(variables: int, memory: float) -> int:
    """A register long enough for each variable's turn of the sequence to outlast `memory`, in clock periods."""
    return int(np.ceil(np.log2(max(variables * memory, 15) + 1)))


def prbs(variables: int, bits: int, clock: int, seed: int) -> Array:
    """One period of a maximum-length sequence. The variables' copies are spaced evenly, so they hardly correlate."""
    sequence = 2.0 * scipy.signal.max_len_seq(bits)[0] - 1
    shifts = np.random.default_rng(seed).integers(len(sequence)) + np.arange(variables) * len(sequence) // variables
    return np.column_stack([np.roll(sequence, shift) for shift in shifts]).repeat(clock, axis=0)


def random_steps(variables: int, samples: int, shortest: int, longest: int, seed: int) -> Array:
    """Each variable jumps to any level, and holds it for any time from `shortest` to `longest`."""
    random, count = np.random.default_rng(seed), samples // shortest + 1
    columns = []
    for _ in range(variables):
        ends = random.integers(shortest, longest, count, endpoint=True).cumsum()
        columns.append(random.uniform(-1, 1, count)[np.searchsorted(ends, np.arange(samples), side="right")])
    return np.column_stack(columns)
