"""A loop's live state, shared by its sampling task and the commands. Only the event loop changes it."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

from controllers.controller import Decision, Sample
from db.history import History
from db.records import Change, Event, Level, SampleRecord
from db.store import Store
from server.config.patch import Patch, value_at
from server.config.schema import LoopConfig
from server.errors import Conflict
from server.link.session import LinkError, Session
from server.runtime.experiment import Experiment
from server.runtime.pilot import REMEMBERED, Pilot
from server.runtime.readings import Readings, read
from server.runtime.recorder import Recorder
from server.runtime.schedule import Schedule

Mode = Literal["off", "monitor", "auto"]
P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger(__name__)


class Loop:
    def __init__(self, name: str, file: LoopConfig, store: Store, history: History, recorder: Recorder) -> None:
        self.name, self.file, self.store, self.history, self.recorder = name, file, store, history, recorder
        self.config = file  # with the changes made since
        self.file_model: str | None = None  # the digest of the model that the file names
        self.mode: Mode = "monitor"
        self.mode_reason: str | None = None  # why it left `auto` by itself
        self.stops = 0  # commands to stop, so that a slower command to start can tell it was overtaken
        self.held: dict[str, float] = {}  # the set-points that were taken from the plant on entering `auto`
        self.pilot: Pilot | None = None
        self.schedule = Schedule(store.pending_schedule(), file.sample_time)
        self.experiment: Experiment | None = None
        self.fitting: str | None = None  # the progress of a fit

        self.session: Session | None = None
        self.link_problem: str | None = "still connecting"
        latest = history.latest()
        self.number = latest.number if latest else 0
        self.time = latest.time if latest else 0.0  # plant time of the last sample
        self.latest: SampleRecord | None = None
        self.problems: dict[str, str] = {}
        self.decision: Decision | None = None
        self.recent: deque[tuple[int, Sample]] = deque(maxlen=REMEMBERED)

        self.commanding = asyncio.Lock()  # one command at a time. Sampling never waits for it
        self.writing = asyncio.Lock()  # held while moves are on their way to the plant
        self.changed = asyncio.Event()  # wakes the sampling task between samples

    @property
    def now(self) -> float:
        """Plant time. With a trigger it stands still between samples."""
        return self.time if self.config.handshake.trigger and self.latest else max(self.time, time.time())

    @property
    def testing(self) -> bool:
        return self.experiment is not None and self.experiment.state == "running"

    @property
    def moving(self) -> bool:
        return self.mode == "auto" or self.testing

    def setpoint(self, name: str) -> float | None:
        """The one given, else the one held in `auto`. None without either, and for a zone."""
        given = self.config.cv[name].setpoint
        return None if given == "none" else self.held.get(name) if given is None else given

    def event(self, kind: str, message: str, level: Level = "info", **details: Any) -> Event:
        return Event(self.name, self.number, level, kind, message, details)

    def report(self, kind: str, message: str, level: Level = "info", **details: Any) -> None:
        """Log an event without waiting for the database."""
        self.recorder.add(self.event(kind, message, level, **details))
        log.log(getattr(logging, level.upper()), "%s: %s", self.name, message)

    def changes(self, patch: Patch) -> list[Change]:
        return [
            Change(self.name, path, value_at(self.config, path), new, value_at(self.file, path))
            for path, new in patch.items()
        ]

    def stop_moving(self, reason: str) -> None:
        """Leave `auto` or a running test where the plant is, because moving it is no longer safe."""
        if self.testing:
            self.end_experiment(reason)
        if self.mode == "auto":
            self.mode, self.mode_reason, self.held = "monitor", reason, {}
            self.report("mode", f"left auto: {reason}", "error", old="auto", new="monitor")

    def end_experiment(self, reason: str | None = None) -> None:
        if self.experiment is not None:
            update = self.experiment.end(self.number, reason)
            self.recorder.add(update)
            message = f"test {update.id} {update.state}" + (f": {update.reason}" if update.reason else "")
            self.report("experiment", message, "warning" if update.reason else "info", id=update.id)
            self.experiment = None

    async def ready_to_move(self) -> Readings:
        """Ask the plant now, because the last sample may be long ago. Raises `Conflict` with the obstacle."""
        if self.mode == "off":
            raise Conflict("the loop is off; switch it to monitor first")
        try:
            if self.session is None:
                raise LinkError(self.link_problem or "still connecting")
            readings = await read(self.session, self.config)
        except LinkError as error:
            raise Conflict(f"the plant is not connected: {error}") from None
        if obstacle := readings.obstacle(self.config):
            raise Conflict(obstacle)
        return readings

    async def query(self, call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Use the database off the event loop, once it holds all that was logged before."""

        def run() -> T:
            self.recorder.flush()
            return call(*args, **kwargs)

        return await asyncio.to_thread(run)
