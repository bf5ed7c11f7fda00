"""A loop's live state, shared by its sampling task and the commands. Only the event loop changes it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeVar

from controllers.controller import Decision
from db.history import History
from db.records import Change, Event, Level, Record, SampleRecord
from db.store import Store
from server.config.model_source import ModelSource
from server.config.patch import Patch, value_at
from server.config.schema import LoopConfig
from server.errors import Conflict
from server.link.credentials import Credentials
from server.link.errors import LinkError
from server.link.session import Session
from server.runtime.experiment import Experiment
from server.runtime.feed import Feed
from server.runtime.recorder import Recorder
from server.runtime.schedule import Schedule
from server.runtime.stages.pilot import Pilot, Recent
from server.runtime.stages.readings import Readings, read
from server.runtime.stages.results import Results
from server.runtime.stages.watch import Watch

Mode = Literal["off", "monitor", "auto"]
P = ParamSpec("P")
T = TypeVar("T")

CALLER: ContextVar[str] = ContextVar("caller", default="server")  # who is behind what is being done

log = logging.getLogger(__name__)


class Loop:
    def __init__(
        self, name: str, file: LoopConfig, credentials: Credentials, store: Store, history: History, recorder: Recorder
    ) -> None:
        self.name, self.file, self.store, self.history, self.recorder = name, file, store, history, recorder
        self.credentials = credentials
        self.config = file  # with the changes made since
        self.file_model: ModelSource | None = None  # the one that the file names
        self.model_problem: str | None = None  # why the model that should be active is not
        self.mode: Mode = "monitor"
        self.mode_reason: str | None = None  # why it left `auto` by itself
        self.stops = 0  # commands to stop, so that a slower command to start can tell it was overtaken
        self.held: dict[str, float] = {}  # the set-points that were taken from the plant on entering `auto`
        self.resumption: tuple[float, dict[str, float]] | None = None  # until when, and with what held
        self.superseded: str | None = None  # why this server may no longer touch the plant
        self.server: str | None = None  # this one's address, if it shares its loops. The next two are then its lease's
        self.may_write: Callable[[], bool] = lambda: True
        self.publish: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        self.inherited: Recent | None = None  # from the server that had it in `auto`, until the first sample
        self.is_retired = False
        self.pilot: Pilot | None = None
        self.schedule = Schedule(store.pending_schedule(), file.sample_time)
        self.experiment: Experiment | None = None
        self.fitting: str | None = None  # the progress of a fit
        self.fit_task: asyncio.Task[Any] | None = None

        self.session: Session | None = None
        self.link_problem: str | None = "still connecting"
        latest = history.latest()
        self.number = latest.number if latest else 0
        self.time = latest.time if latest else 0.0  # plant time of the last sample
        self.learn_from = self.number  # the first sample that the active model may still learn from
        self.latest: SampleRecord | None = None
        self.problems: dict[str, str] = {}
        self.suspect: dict[str, str] = {}  # those of the problems that one reading cannot show
        self.out: frozenset[str] = frozenset()  # variables that are switched off or have dropped out
        self.obstacle: str | None = None  # why the last readings would forbid moving
        self.blocked: frozenset[str] = frozenset()  # inputs with a wind-up flag raised
        self.manual: frozenset[str] = frozenset()  # inputs that the operator has taken
        self.results = Results()
        self.watch, self.feed = Watch(), Feed(file.sample_time)
        self.decision: Decision | None = None
        self.recent = Recent()

        self.commanding = asyncio.Lock()  # one command at a time. Sampling never waits for it
        self.writing = asyncio.Lock()  # held while moves are on their way to the plant
        self.changed = asyncio.Event()  # wakes the sampling task between samples

    @property
    def now(self) -> float:
        """Plant time. With a trigger it stands still between samples."""
        return self.time if self.config.handshake.trigger and self.latest else max(self.time, time.time())

    @property
    def testing(self) -> bool:
        """Whether a test moves the inputs itself."""
        return self.experiment is not None and self.experiment.begun and not self.experiment.signal.on_setpoints

    @property
    def moving(self) -> bool:
        return self.mode == "auto" or self.testing

    def good_values(self) -> dict[str, float]:
        """Of the last sample, with each input as it was read back."""
        latest = self.latest.values | self.latest.details["readback"] if self.latest else {}
        return {name: value for name, value in latest.items() if value is not None}

    def own_setpoints(self) -> dict[str, float]:
        """Each one that was given, else the one held in `auto`. A zone has none."""
        given = {
            name: self.held.get(name) if cv.setpoint is None else cv.setpoint for name, cv in self.config.cv.items()
        }
        return {name: value for name, value in given.items() if isinstance(value, int | float)}

    def setpoints(self) -> dict[str, float]:
        """Those in force. A test's are never stored as the loop's own, so nothing can leave them behind."""
        test = self.experiment
        return self.own_setpoints() | (test.targets if test is not None and test.signal.on_setpoints else {})

    def event(self, kind: str, message: str, level: Level = "info", **details: Any) -> Event:
        # A plant's own words may hold what a database or a terminal would not take as text.
        message = "".join(letter if letter.isprintable() else "?" for letter in message)
        return Event(self.name, self.number, level, kind, message, {"who": CALLER.get(), **details})

    def report(self, kind: str, message: str, level: Level = "info", **details: Any) -> None:
        """Log an event without waiting for the database."""
        event = self.event(kind, message, level, **details)
        self.recorder.add(event)
        self.announce(event)

    async def commit(self, event: Event, *records: Record) -> None:
        """Store a change with the event that tells of it, before it is applied."""
        await self.query(self.store.save, [*records, event])
        self.announce(event)

    def announce(self, event: Event) -> None:
        """Tell the process's log, and those who watch."""
        self.feed.add_event(event)
        fields = {"loop": event.loop, "kind": event.kind, "sample": event.sample, **event.details}
        log.log(getattr(logging, event.level.upper()), "%s: %s", event.loop, event.message, extra={"fields": fields})

    def changes(self, patch: Patch) -> list[Change]:
        return [
            Change(self.name, path, value_at(self.config, path), new, value_at(self.file, path))
            for path, new in patch.items()
        ]

    def stop_moving(self, reason: str, may_resume: bool = False, level: Level = "error") -> None:
        """Leave `auto` or a running test where the plant is, because moving it is no longer safe."""
        if not self.may_write():
            return  # it cannot write anyway, and the mode is now another server's to tell of
        if self.moving:
            self.end_experiment(reason)
        if self.mode == "auto":
            if may_resume and self.config.resume_within:
                self.resumption = time.monotonic() + self.config.resume_within, self.held
            self.mode, self.mode_reason, self.held = "monitor", reason, {}
            self.report("mode", f"left auto: {reason}", level, old="auto", new="monitor")

    def resume_if_clear(self, readings: Readings) -> None:
        """Return to `auto` after a short gap, if the configuration asks for that."""
        if self.resumption is None:
            return
        if time.monotonic() > self.resumption[0] or self.experiment is not None or self.pilot is None:
            self.resumption = None
        elif readings.obstacle(self.config) is None:
            self.mode, self.mode_reason, self.held, self.resumption = "auto", None, self.resumption[1], None
            self.report("mode", "resumed auto after a short gap", "warning", old="monitor", new="auto")

    def give_up(self, reason: str) -> None:
        self.stop_moving(reason)
        self.end_experiment(reason)
        self.report("mode", reason, "error", old=self.mode, new="off")
        self.mode, self.mode_reason, self.superseded, self.resumption = "off", reason, reason, None
        self.stops += 1
        self.changed.set()

    def end_experiment(self, reason: str | None = None) -> None:
        if self.experiment is not None:
            old = self.experiment.state
            update = self.experiment.end(self.number, reason)
            self.recorder.add(update)
            message = f"test {update.id} {update.state}" + (f": {update.reason}" if update.reason else "")
            self.report(
                "experiment", message, "warning" if update.reason else "info", id=update.id, old=old, new=update.state
            )
            self.experiment = None

    async def ready_to_move(self) -> Readings:
        """Ask the plant now, because the last sample may be long ago. Raises `Conflict` with the obstacle."""
        if self.mode == "off":
            raise Conflict("the loop is off; switch it to monitor first")
        try:
            if self.session is None:
                raise LinkError(self.link_problem or "still connecting")
            readings = await read(self.session, self.config, self.results.laboratory(self.config, self.now))
        except LinkError as error:
            raise Conflict(f"the plant is not connected: {error}") from None
        if obstacle := readings.without(self.suspect).obstacle(self.config):
            raise Conflict(obstacle)
        return readings

    async def query(self, call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Use the database off the event loop, once it holds all that was logged before."""

        if self.is_retired or not self.may_write():
            raise Conflict("the loop has just been reloaded, or has moved to another server; try again")

        def run() -> T:
            self.recorder.flush()
            return call(*args, **kwargs)

        return await asyncio.to_thread(run)
