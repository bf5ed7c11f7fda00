"""The validate stage: which of the plant's values may be used."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from identification.dataset import Array
from server.config.schema import LoopConfig
from server.link.session import Session
from server.runtime.limit import UnsafeMove, window

PERMIT, ACTIVE = "handshake.permit", "handshake.active"


@dataclass(frozen=True)
class Readings:
    """Each variable is in `values` or, with the reason, in `problems`. An mv's value is the one read back."""

    values: dict[str, float]
    problems: dict[str, str]
    permit: bool

    def vector(self, names: Iterable[str]) -> Array:
        return np.array([self.values.get(name, np.nan) for name in names], dtype=float)

    def obstacle(self, config: LoopConfig, excused: frozenset[str] = frozenset()) -> str | None:
        """Why the plant may not be moved, apart from the bad readings that are excused."""
        if not self.permit:
            return "the plant's permit is off"
        for name, problem in self.problems.items():
            if name not in excused:
                return f"{name} {problem}"
        for name, mv in config.mv.items():
            try:
                window(mv, self.values[name])
            except UnsafeMove as error:
                return f"{name} {error}"
        return None


async def read(session: Session, config: LoopConfig) -> Readings:
    keys = {name: f"{kind}.{name}.node" for kind in ("cv", "mv", "dv") for name in getattr(config, kind)}
    keys |= {name: f"mv.{name}.readback" for name, mv in config.mv.items() if mv.readback}
    found = await session.read([*keys.values(), *[PERMIT] * bool(config.handshake.permit)])
    values, problems = {}, {}
    for name, variable in config.variables.items():
        reading = found[keys[name]]
        low, high = variable.valid or (-1e30, 1e30)
        if reading.value is None:
            problems[name] = str(reading.problem)
        elif not low <= reading.value <= high:
            problems[name] = f"reads {reading.value:g}, outside its valid range ({low:g} to {high:g})"
        else:
            values[name] = float(reading.value)
    return Readings(values, problems, permit=PERMIT not in found or bool(found[PERMIT].value))
