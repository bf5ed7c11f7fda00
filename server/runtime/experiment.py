"""An open-loop test in progress."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from db.records import ExperimentState, ExperimentUpdate
from identification.dataset import Array
from server.config.schema import LoopConfig

ROUNDING = 1e-6  # relative: a Float read back may sit this far from the number that was meant


@dataclass(frozen=True, eq=False)
class Signal:
    """Deviations (samples, inputs) from wherever the inputs are when the test starts."""

    inputs: tuple[str, ...]
    deviations: Array
    absolute: bool = False  # they are the values themselves, and the first is approached at the move limit

    def values(self, base: Mapping[str, float]) -> Array:
        return self.deviations + [0.0 if self.absolute else base[name] for name in self.inputs]

    def objection(self, config: LoopConfig, base: Mapping[str, float]) -> tuple[str, str] | None:
        """An input whose limits would distort the signal, and how."""
        for name, values in zip(self.inputs, self.values(base).T, strict=True):
            mv = config.mv[name]
            if not mv.enabled:
                return name, "it is switched off"
            low, high = values.min(), values.max()
            slack = ROUNDING * max(abs(mv.min), abs(mv.max))
            if low < mv.min - slack or high > mv.max + slack:
                return (
                    name,
                    f"from {base[name]:g} it would span {low:g} to {high:g}, outside {mv.min:g} to {mv.max:g}",
                )
            largest = np.abs(np.diff(values, prepend=values[0] if self.absolute else base[name])).max()
            if mv.max_move is not None and largest > mv.max_move:
                allowed = 0.99 * np.abs(values - base[name]).max() * mv.max_move / largest
                smaller = "a narrower range" if self.absolute else f"an amplitude of {allowed:.3g}"
                return name, (
                    f"it would move by {largest:.3g} in one sample, and max_move is {mv.max_move:g}; "
                    f"try {smaller}, a longer tau_low or a lower high_ratio"
                )
        return None


class Experiment:
    """It waits for its start, plays its signal, and brings the inputs back to where it found them."""

    def __init__(self, number: int, signal: Signal, start: float) -> None:
        self.id, self.signal, self.start = number, signal, start
        self.state: ExperimentState = "scheduled"
        self.reason: str | None = None  # why it was cut short
        self.played = 0
        self._base: dict[str, float] = {}
        self._first_sample: int | None = None
        self._steps_home: int | None = None

    def begin(self, sample: int, values: Mapping[str, float]) -> ExperimentUpdate:
        self.state, self._first_sample = "running", sample
        self._base = {name: values[name] for name in self.signal.inputs}
        self._values = self.signal.values(self._base)
        return ExperimentUpdate(self.id, self.state, first_sample=sample)

    def next_inputs(self, config: LoopConfig, values: Mapping[str, float]) -> dict[str, float] | None:
        """None once it is over and the inputs are back."""
        for name, cv in config.cv.items():
            low, high = -inf if cv.min is None else cv.min, inf if cv.max is None else cv.max
            if self.reason is None and cv.enabled and name in values and not low <= values[name] <= high:
                self.reason = f"{name} reached {values[name]:g}, outside its limits"
        if self.reason is None and self.played < len(self.signal.deviations):
            self.played += 1
            return dict(zip(self.signal.inputs, self._values[self.played - 1].tolist(), strict=True))
        if self._steps_home is None:
            # Counted once, so that a clamp in the PLC cannot keep the test alive.
            distances = (
                abs(values[name] - base) / (config.mv[name].max_move or inf) for name, base in self._base.items()
            )
            self._steps_home = max(ceil(max(distances) + 0.01), 1)
        self._steps_home -= 1
        return self._base if self._steps_home >= 0 else None

    def end(self, sample: int, reason: str | None = None) -> ExperimentUpdate:
        self.reason = self.reason or reason
        self.state = "aborted" if self.reason else "finished"
        last = None if self._first_sample is None else sample
        return ExperimentUpdate(self.id, self.state, self.reason, self._first_sample, last)
