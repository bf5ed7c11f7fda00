"""What starts a sample: the clock, or the plant's trigger."""

import time
from dataclasses import dataclass
from math import floor
from typing import Protocol

from server.link.session import Session
from server.link.values import RANGES

TRIGGER, HEARTBEAT = "handshake.trigger", "handshake.heartbeat"
LATE = 0.5  # of a sample time: a sample that cannot start by then is skipped
KEEP_ALIVE = 1.0  # seconds between reads that prove the link while a slow loop waits
FIRST_POLL, SLOWEST_POLL = 0.0005, 0.1  # seconds


@dataclass
class Tick:
    time: float  # plant time
    beat: float  # for the heartbeat
    gap: bool = False
    skipped: int = 0
    lateness: float = 0.0

    def __post_init__(self) -> None:
        self.time = round(self.time, 3)  # as the API shows it, so that a shown time selects its own sample


class Pace(Protocol):
    async def poll(self, last_time: float) -> Tick | float:
        """The sample that is due, or the seconds to wait before asking again."""

    def repeat(self) -> None:
        """The last sample got no heartbeat."""


class Clock:
    """Samples fall on a grid of the monotonic clock. Late ones are skipped, never run in a burst."""

    def __init__(self, session: Session, sample_time: float, phase: float = 0.0) -> None:
        self._session, self._sample_time = session, sample_time
        self._heard = time.monotonic()
        self._due = self._heard + phase
        self._first, self._skipped, self._count = True, 0, 0

    async def poll(self, last_time: float) -> Tick | float:
        now = time.monotonic()
        missed = max(floor((now - self._due) / self._sample_time + 1 - LATE), 0)
        self._due += missed * self._sample_time
        self._skipped += missed
        if now < self._due:
            if min(now - self._heard, self._due - now) >= KEEP_ALIVE:
                await self._session.read(list(self._session.tags)[:1])
                self._heard = time.monotonic()
            return min(self._due - time.monotonic(), KEEP_ALIVE)
        wall = time.time() - (now - self._due)
        # The wall clock can be set back; the log's times cannot.
        moment = wall if wall > last_time else last_time + self._sample_time
        tick = Tick(moment, await self._next_count(), self._first or self._skipped > 0, self._skipped, now - self._due)
        self._due, self._heard = self._due + self._sample_time, now
        self._first, self._skipped = False, 0
        return tick

    def repeat(self) -> None:
        pass

    async def _next_count(self) -> int:
        if HEARTBEAT not in self._session.tags:
            return 0
        if self._first:
            self._count = int((await self._session.read([HEARTBEAT]))[HEARTBEAT].value or 0)
        # It wraps where the tag's type, or a Float's whole numbers, would run out.
        self._count = (self._count + 1) % int(min(RANGES[self._session.tags[HEARTBEAT].kind][1] + 1, 2**24))
        return self._count


class Trigger:
    """Any value that the heartbeat has not echoed starts a sample, which counts as one sample time."""

    def __init__(self, session: Session, sample_time: float) -> None:
        self._session, self._sample_time = session, sample_time
        self._echoed: float | None = None
        self._unechoed: float | None = None
        self._first = self._gap = True
        self._counts_by_one = False
        self._wait = FIRST_POLL

    async def poll(self, last_time: float) -> Tick | float:
        keys = [TRIGGER, HEARTBEAT] if self._first and HEARTBEAT in self._session.tags else [TRIGGER]
        readings = await self._session.read(keys)
        value = readings[TRIGGER].value
        echoed = readings[HEARTBEAT].value if HEARTBEAT in readings else self._echoed
        if value is None or value == echoed:
            # A simulator answers within milliseconds and a PLC within a sample time: ask ever less often.
            self._wait = min(1.25 * self._wait, SLOWEST_POLL, self._sample_time / 20)
            return self._wait
        step = 0 if self._echoed is None else value - self._echoed
        skipped = int(step) - 1 if self._counts_by_one and 1 < step < 1000 else 0
        # A second try at the same trigger is the same moment for the plant.
        moment = last_time + (0.001 if value == self._unechoed else self._sample_time * (1 + skipped))
        tick = Tick(max(moment, time.time()) if self._first else moment, value, self._gap or skipped > 0, skipped)
        self._echoed, self._counts_by_one, self._wait = value, step == 1 or skipped > 0, FIRST_POLL
        self._first, self._gap, self._unechoed = False, False, None
        return tick

    def repeat(self) -> None:
        self._echoed, self._unechoed, self._gap = None, self._echoed, True
