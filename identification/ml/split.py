"""Training, validation and test rows, 60 / 20 / 20."""

from dataclasses import replace

import numpy as np

from identification.dataset import Dataset

TRAINING, VALIDATION, TEST = range(3)
PATTERN = (TRAINING, VALIDATION, TRAINING, TEST, TRAINING)
SHORTEST_BLOCK, MOST_ROUNDS = 100, 8  # rows, and times that the pattern repeats


class Split:
    """In blocks, since neighbouring rows are nearly the same, and in turns, so that each part sees every region.

    A part is the recording with gaps in place of the others, so no equation reads a row of another part.
    """

    def __init__(self, data: Dataset) -> None:
        self._data = data
        good = np.flatnonzero(np.isfinite(data.values).all(axis=1))
        rounds = min(max(len(good) // (len(PATTERN) * SHORTEST_BLOCK), 1), MOST_ROUNDS)
        self._roles = np.full(len(data), -1)
        for rows, role in zip(np.array_split(good, rounds * len(PATTERN)), PATTERN * rounds, strict=True):
            self._roles[rows] = role

    def part(self, *roles: int) -> Dataset:
        return replace(self._data, values=np.where(np.isin(self._roles, roles)[:, None], self._data.values, np.nan))
