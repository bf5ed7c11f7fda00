"""The read stage: one request for every tag, and what is wrong with a value on its face."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf

from server.config.schema import LoopConfig
from server.link.session import Session
from server.runtime.stages.limit import UnsafeMove, window

PERMIT, ACTIVE = "handshake.permit", "handshake.active"
NO_PERMIT = "the plant's permit is off"


@dataclass(frozen=True)
class Readings:
    """Each variable is in `values` or, with the reason, in `problems`. An mv's value is the one read back."""

    values: dict[str, float]
    problems: dict[str, str]
    permit: bool
    cannot_rise: frozenset[str] = frozenset()  # by the PLC's wind-up flags
    cannot_fall: frozenset[str] = frozenset()
    manual: frozenset[str] = frozenset()  # inputs that the operator has taken

    def without(self, problems: dict[str, str]) -> "Readings":
        values = {name: value for name, value in self.values.items() if name not in problems}
        return replace(self, values=values, problems=self.problems | problems)

    def obstacle(self, config: LoopConfig, tolerated: frozenset[str] = frozenset()) -> str | None:
        """Why the plant may not be moved. A variable that is switched off, or tolerated, may be bad."""
        if not self.permit:
            return NO_PERMIT
        for name, variable in config.variables.items():
            if variable.critical and not variable.enabled:
                return f"{name} is critical, and switched off"
            if variable.enabled and name in self.problems and name not in tolerated:
                return f"{name} {self.problems[name]}"
        for kind in ("cv", "mv"):
            if not any(variable.enabled for variable in getattr(config, kind).values()):
                return f"every {kind} is switched off"
        if all(name in self.manual or not mv.enabled for name, mv in config.mv.items()):
            return "every mv is in manual"
        for name, mv in config.mv.items():
            if mv.critical and name in self.manual:
                return f"{name} is critical, and in manual"
            try:
                if mv.enabled and name in self.values and name not in self.manual:
                    window(mv, self.values[name])
            except UnsafeMove as error:
                return f"{name} {error}"
        return None

    def room(self, name: str) -> tuple[float, float]:
        """Where the wind-up flags let an input go."""
        value = self.values[name]
        return value if name in self.cannot_fall else -inf, value if name in self.cannot_rise else inf


async def read(session: Session, config: LoopConfig, laboratory: Mapping[str, float]) -> Readings:
    """`laboratory` has the results that are in force."""
    keys = {
        name: f"{kind}.{name}.node"
        for kind in ("cv", "mv", "dv")
        for name, v in getattr(config, kind).items()
        if v.node
    }
    keys |= {name: f"mv.{name}.readback" for name, mv in config.mv.items() if mv.readback}
    flags = [key for key in session.tags if key == PERMIT or key.endswith((".at_high", ".at_low", ".manual"))]
    found = await session.read([*keys.values(), *flags])
    values, problems = {}, {}
    for name, variable in config.variables.items():
        if name not in keys:
            if name in laboratory:
                values[name] = laboratory[name]
            else:
                problems[name] = "has no recent result from the laboratory"
            continue
        reading = found[keys[name]]
        low, high = variable.valid or (-1e30, 1e30)
        if reading.value is None:
            problems[name] = str(reading.problem)
        elif not low <= reading.value <= high:
            problems[name] = f"reads {reading.value:g}, outside its valid range ({low:g} to {high:g})"
        else:
            values[name] = float(reading.value)

    def raised(flag: str) -> frozenset[str]:
        """A flag that cannot be read counts as raised."""
        return frozenset(n for n in config.mv if (key := f"mv.{n}.{flag}") in found and found[key].value != 0)

    permit = PERMIT not in found or bool(found[PERMIT].value)
    return Readings(values, problems, permit, raised("at_high"), raised("at_low"), raised("manual"))
