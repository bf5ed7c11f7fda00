"""Scheduling set-points and disturbance forecasts."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from db.records import ScheduleEntry, ScheduleUpdate
from db.times import to_iso
from server.config.fields import Duration, Moment, Number, Table, printable, unknown, wrong
from server.errors import Conflict, Invalid, Missing
from server.runtime.loop import Loop

MOST_PENDING = 10_000


class Timed(Table):
    """When something is to happen, in plant time: `at` a time, or `in` a while."""

    at: Moment | None = None
    delay: Annotated[Duration | None, Field(alias="in")] = None

    @model_validator(mode="after")
    def _one_time(self) -> Self:
        if self.at is not None and self.delay is not None:
            raise wrong("at", "give `at` or `in`, not both")
        return self

    def due(self, loop: Loop) -> float:
        if self.at is not None and self.at < loop.now - loop.config.sample_time:
            raise Invalid(f"is in the past; plant time is {to_iso(loop.now)}", "at")
        return loop.now + (self.delay or 0.0) if self.at is None else self.at


class Step(Timed):
    """Set-points that will apply, and values that disturbances are expected to have, from that time on."""

    setpoints: dict[str, Number] = {}
    disturbances: dict[str, Number] = {}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.at is None and self.delay is None:
            raise wrong("in", "give `in`, a duration, or `at`, a time")
        if not self.setpoints and not self.disturbances:
            raise wrong("setpoints", "give `setpoints` or `disturbances`")
        return self


async def add_steps(loop: Loop, steps: Sequence[Step]) -> list[ScheduleEntry]:
    async with loop.commanding:
        entries = [entry for step in steps for entry in _entries(loop, step)]
        if not entries:
            raise Invalid("the list is empty")
        if len(entries) + len(loop.schedule.entries) > MOST_PENDING:
            raise Conflict(f"a schedule holds at most {MOST_PENDING} entries")
        listed = [{"at": to_iso(due), "variable": name, "value": value} for due, name, value in entries]
        event = loop.event("schedule", f"entries scheduled: {len(entries)}", old=None, new=listed)
        added = await loop.query(loop.store.add_schedule, entries, event)
        loop.announce(event)
        loop.schedule.add(added)
        return added


async def cancel_steps(loop: Loop, number: int | None) -> list[ScheduleEntry]:
    """One entry, or all."""
    async with loop.commanding:
        entries = [entry for entry in loop.schedule.entries if number in (None, entry.id)]
        if number is not None and not entries:
            raise Missing(f"no entry {number} is waiting")
        if entries:
            loop.schedule.remove(entries)  # first, so that none falls due while it is being cancelled
            listed = [{"at": to_iso(e.time), "variable": e.variable, "value": e.value} for e in entries]
            event = loop.event("schedule", f"entries cancelled: {len(entries)}", old=listed, new=None)
            try:
                await loop.commit(event, *(ScheduleUpdate(entry.id, "cancelled") for entry in entries))
            except Exception:
                loop.schedule.add(entries)
                raise
        return entries


def _entries(loop: Loop, step: Step) -> list[tuple[float, str, float]]:
    config = loop.config
    for name, value in step.setpoints.items():
        objection = (
            config.cv[name].objection(value) if name in config.cv else unknown("controlled variable", name, config.cv)
        )
        if objection:
            raise Invalid(objection, f"setpoints.{printable(name)}")
    for name, value in step.disturbances.items():
        if name not in config.dv:
            raise Invalid(unknown("measured disturbance", name, config.dv), f"disturbances.{printable(name)}")
        low, high = config.dv[name].valid or (value, value)
        if not low <= value <= high:
            raise Invalid(f"{value:g} is outside the valid range ({low:g} to {high:g})", f"disturbances.{name}")
    return [(step.due(loop), name, value) for name, value in (step.setpoints | step.disturbances).items()]
