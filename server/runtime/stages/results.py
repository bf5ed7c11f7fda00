"""The latest result of each slow measurement, and when it was sampled."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import inf, nan

import numpy as np

from identification.dataset import Array
from server.config.schema import LoopConfig


@dataclass(frozen=True)
class Result:
    value: float
    time: float  # plant time


class Results:
    def __init__(self) -> None:
        self._latest: dict[str, Result] = {}

    def add(self, name: str, result: Result) -> bool:
        """False if a later sample's result is already in force. One of the same time is a correction."""
        is_newest = name not in self._latest or result.time >= self._latest[name].time
        if is_newest:
            self._latest[name] = result
        return is_newest

    def note_analysers(self, config: LoopConfig, values: Mapping[str, float], time: float) -> None:
        """An analyser holds its last result, so a new one shows as a change."""
        for name, cv in config.cv.items():
            is_new = name in values and (name not in self._latest or values[name] != self._latest[name].value)
            if cv.measured_by == "analyser" and is_new:
                self._latest[name] = Result(values[name], time - cv.delay)

    def laboratory(self, config: LoopConfig, time: float) -> dict[str, float]:
        """Those that are not older than `frozen_after`."""
        return {
            name: result.value
            for name, result in self._latest.items()
            if config.cv[name].measured_by == "laboratory"
            and time - result.time <= (config.cv[name].frozen_after or inf)
        }

    def times(self, good: Collection[str]) -> dict[str, float]:
        return {name: result.time for name, result in self._latest.items() if name in good}

    def ages(self, config: LoopConfig, time: float) -> Array | None:
        """In samples, for each cv."""
        if not self._latest:
            return None
        taken = np.array([self._latest[name].time if name in self._latest else nan for name in config.cv])
        return np.maximum(time - taken, 0.0) / config.sample_time

    def as_of_now(self) -> "Results":
        """For one sample, during which another result may be posted."""
        copied = Results()
        copied._latest = dict(self._latest)
        return copied
