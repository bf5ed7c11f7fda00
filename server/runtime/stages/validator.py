"""The validate stage: frozen values and spikes, and how long a bad reading is borne."""

from dataclasses import dataclass
from math import nan

import numpy as np

from controllers.controller import Sample
from identification.dataset import Array
from server.config.schema import LoopConfig
from server.runtime.stages.readings import Readings


@dataclass
class _Record:
    raw: float | None = None
    still: int = 0  # samples for which the raw value has not changed
    good: float | None = None  # the last value that was used
    bad: int = 0  # samples in a row


class Validator:
    """A bad reading is never used. The prediction stands in for `bad_samples`; then its variable drops out."""

    def __init__(self, config: LoopConfig) -> None:
        self._records = {name: _Record() for name in config.variables}
        self.out: frozenset[str] = frozenset()  # dropped out, switched off or in manual
        self.returned = False  # a variable that the controller had lost track of is back
        self.suspect: dict[str, str] = {}  # frozen values and spikes, which only the run of samples can show
        self._lost: frozenset[str] = frozenset()

    def screen(self, config: LoopConfig, readings: Readings) -> Readings:
        self.suspect = suspect = {}
        for name, variable in (config.cv | config.dv).items():
            record, value = self._records[name], readings.values.get(name)
            record.raw, record.still = value, record.still + 1 if value == record.raw else 0
            if value is None:
                continue
            if variable.node and variable.frozen_after and record.still * config.sample_time >= variable.frozen_after:
                suspect[name] = f"is frozen at {value:g}"
            elif record.bad >= config.bad_samples or record.good is None:
                continue  # a jump that lasts as long as the prediction may stand in is real
            elif variable.max_jump and abs(value - record.good) > variable.max_jump:
                suspect[name] = f"jumped from {record.good:g} to {value:g}"
        readings = readings.without(suspect)

        dropped = set()
        for name, record in self._records.items():
            record.good = readings.values.get(name, record.good)
            record.bad = record.bad + 1 if name in readings.problems else 0
            # An input without a value to move from cannot be moved at all.
            if record.good is None or record.bad > (0 if name in config.mv else _patience(config, name)):
                dropped.add(name)
        off = {name for name, variable in config.variables.items() if not variable.enabled}
        lost = frozenset(dropped | (off & config.dv.keys()))
        self.out, self.returned, self._lost = frozenset(dropped | off | readings.manual), bool(self._lost - lost), lost
        return readings

    def obstacle(self, config: LoopConfig, readings: Readings, testing: bool) -> str | None:
        """A test needs every variable, and `auto` the critical ones and at least one cv and one mv."""
        needed = {name for name, variable in config.variables.items() if testing or variable.critical}
        if testing and (manual := sorted(readings.manual)):
            return f"{manual[0]} is in manual"
        for group in (config.cv, config.mv):
            if group.keys() <= self.out:
                needed |= group.keys()
        return readings.obstacle(config, tolerated=frozenset(readings.problems.keys() - (needed & self.out)))

    def sample(self, config: LoopConfig, readings: Readings, setpoints: Array, forecast: Array, active: bool) -> Sample:
        def last_good(name: str) -> float:
            good = self._records[name].good
            return (config.mv[name].min + config.mv[name].max) / 2 if good is None else good

        used = np.array([name not in self.out for name in config.dv], dtype=bool)
        return Sample(
            np.array([readings.values.get(name, nan) for name in config.cv]),
            np.array([last_good(name) for name in config.mv]),
            np.where(used, [readings.values.get(name, nan) for name in config.dv], nan),
            setpoints,
            np.where(used, forecast, nan) if len(forecast) else None,
            active,
            controlled=np.array([name not in self.out for name in config.cv]),
            movable=np.array(
                [
                    [name not in self.out | flagged for name in config.mv]
                    for flagged in (readings.cannot_fall, readings.cannot_rise)
                ]
            ),
        )


def _patience(config: LoopConfig, name: str) -> int:
    own = (config.cv | config.dv)[name].bad_samples
    return config.bad_samples if own is None else own
