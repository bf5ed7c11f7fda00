"""Future set-points and disturbance forecasts."""

from collections.abc import Iterable
from math import ceil

import numpy as np

from controllers.tuning import MAX_HORIZON
from db.records import ScheduleEntry
from identification.dataset import Array

EARLY = 1e-3  # of a sample: an entry that rounding puts just after a sample belongs to it


class Schedule:
    def __init__(self, entries: Iterable[ScheduleEntry], sample_time: float) -> None:
        self._sample_time = sample_time
        self.entries: list[ScheduleEntry] = []
        self.add(entries)

    def add(self, entries: Iterable[ScheduleEntry]) -> None:
        self.entries = sorted([*self.entries, *entries], key=lambda entry: (entry.time, entry.id))

    def remove(self, entries: Iterable[ScheduleEntry]) -> None:
        gone = {entry.id for entry in entries}
        self.entries = [entry for entry in self.entries if entry.id not in gone]

    def take_due(self, now: float) -> list[ScheduleEntry]:
        due = []
        while self.entries and self._samples_until(self.entries[0], now) <= 0:
            due.append(self.entries.pop(0))
        return due

    def ahead(self, names: list[str], present: Array, now: float) -> Array:
        """Row j holds the variables j samples from now, up to the last change that a horizon can reach."""
        table = present[None].copy()
        for entry in self.entries:
            row = self._samples_until(entry, now)
            if row > MAX_HORIZON:
                break
            if entry.variable in names:
                table = np.concatenate([table, table[-1:].repeat(row + 1 - len(table), axis=0)])
                table[row, names.index(entry.variable)] = entry.value
        return table

    def _samples_until(self, entry: ScheduleEntry, now: float) -> int:
        return max(ceil((entry.time - now) / self._sample_time - EARLY), 0)
