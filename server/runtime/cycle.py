"""One sample: read, validate, decide, limit, write, log."""

import asyncio
import time
from collections import Counter
from concurrent.futures import Executor

import numpy as np

from controllers.controller import Decision, Sample
from db.records import SampleRecord, ScheduleUpdate
from server.config.patch import Patch, patched
from server.link.session import LinkError, Session
from server.link.values import nearest
from server.runtime.limit import UnsafeMove, limit, window
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics
from server.runtime.outcome import Outcome
from server.runtime.pacing import HEARTBEAT, Tick
from server.runtime.readings import ACTIVE, Readings, read

BAD_SAMPLES = 3  # in a row, for which the prediction may stand in for a reading
FAILED_SOLVES = 3  # in a row, after which the loop leaves `auto`


class Cycle:
    """The samples of one session."""

    def __init__(self, loop: Loop, session: Session, executor: Executor, metrics: Metrics) -> None:
        self._loop, self._session, self._executor, self._metrics = loop, session, executor, metrics
        self._bad_for: Counter[str] = Counter()
        self._failures = 0
        self._active: bool | None = None  # what the plant was last told
        loop.recent.clear()

    async def sample(self, tick: Tick) -> bool:
        """Returns whether the sample was whole, and so got its heartbeat."""
        loop = self._loop
        readings = await read(self._session, loop.config)
        loop.number, loop.time = loop.number + 1, tick.time
        self._validate(readings)
        self._follow_schedule()
        mode, experiment = loop.mode, loop.experiment
        outcome = await self._decide(readings)
        decision = outcome.decision
        wanted = self._test_inputs(readings)
        if mode == "auto" and decision is not None and self._solved(decision):
            wanted = dict(zip(loop.config.mv, decision.move.tolist(), strict=True))

        moves: dict[str, float] = {}
        whole = False
        try:
            async with loop.writing:
                # A command may have come while the move was being computed.
                if loop.moving and (loop.mode, loop.experiment) == (mode, experiment):
                    moves = self._limit(wanted, readings)
                whole = await self._write(moves)
        finally:
            label = "test" if moves and experiment else mode if moves or loop.mode == mode else "monitor"
            self._log(tick, readings, outcome, moves, label, whole)
        if whole and HEARTBEAT in self._session.tags:
            await self._write_handshake(HEARTBEAT, tick.beat)
        return whole

    async def hand_back(self) -> None:
        """Tell the plant at once, and not at the next sample, that it is no longer being moved."""
        if self._active is not False and not self._loop.moving:
            await self._write_active(False)

    def _validate(self, readings: Readings) -> None:
        loop = self._loop
        for name, problem in readings.problems.items():
            if name not in loop.problems:
                loop.report("reading", f"{name} {problem}", "warning", variable=name)
        for name in loop.problems.keys() - readings.problems.keys():
            loop.report("reading", f"{name} is good again", variable=name)
        loop.problems = readings.problems
        self._bad_for = Counter({name: self._bad_for[name] + 1 for name in readings.problems})
        excused = frozenset(n for n, count in self._bad_for.items() if count <= BAD_SAMPLES and n not in loop.config.mv)
        if loop.moving and (obstacle := readings.obstacle(loop.config, excused)):
            loop.stop_moving(obstacle)

    def _follow_schedule(self) -> None:
        loop = self._loop
        for entry in loop.schedule.take_due(loop.time):
            if entry.variable in loop.config.cv:
                patch: Patch = {("cv", entry.variable, "setpoint"): entry.value}
                loop.recorder.add(*loop.changes(patch))
                loop.config = patched(loop.config, patch)
                loop.report("setpoint", f"scheduled set-point: {entry.variable} = {entry.value:g}", id=entry.id)
            loop.recorder.add(ScheduleUpdate(entry.id, "done"))

    async def _decide(self, readings: Readings) -> Outcome:
        loop, config = self._loop, self._loop.config
        if loop.mode == "auto":
            for name, cv in config.cv.items():
                if cv.setpoint is not None:
                    loop.held.pop(name, None)
                elif name in readings.values:
                    loop.held.setdefault(name, readings.values[name])
        setpoints = {name: value for name in config.cv if (value := loop.setpoint(name)) is not None}
        present = np.array([setpoints.get(name, np.nan) for name in config.cv])
        forecast = loop.schedule.ahead(list(config.dv), np.full(len(config.dv), np.nan), loop.time)[1:]
        sample = Sample(
            readings.vector(config.cv),
            readings.vector(config.mv),
            readings.vector(config.dv),
            loop.schedule.ahead(list(config.cv), present, loop.time),
            forecast if len(forecast) else None,
            active=loop.mode == "auto",
        )
        loop.recent.append((loop.number, sample))
        if (pilot := loop.pilot) is None:
            return Outcome(config, setpoints)
        recent = list(loop.recent)

        def timed() -> Outcome:
            start = time.perf_counter()
            return Outcome(config, setpoints, pilot.model_id, pilot.decide(recent, config), time.perf_counter() - start)

        return await asyncio.get_running_loop().run_in_executor(self._executor, timed)

    def _solved(self, decision: Decision) -> bool:
        loop = self._loop
        self._failures = self._failures + 1 if decision.failure else 0
        if decision.failure:
            self._metrics.solver_failures.labels(loop.name).inc()
            loop.report("solver", f"no move was found, so the inputs are held: {decision.failure}", "error")
        if self._failures >= FAILED_SOLVES:
            self._failures = 0
            loop.stop_moving(f"no move was found in {FAILED_SOLVES} samples in a row")
        return not decision.failure

    def _test_inputs(self, readings: Readings) -> dict[str, float]:
        loop, experiment = self._loop, self._loop.experiment
        if experiment is None or loop.time < experiment.start:
            return {}
        if experiment.state == "scheduled":
            obstacle = readings.obstacle(loop.config)
            if obstacle or (objection := experiment.signal.objection(loop.config, readings.values)):
                loop.end_experiment(obstacle or ": ".join(objection or ()))
                return {}
            loop.recorder.add(experiment.begin(loop.number, readings.values))
            loop.report("experiment", f"test {experiment.id} started", id=experiment.id)
        inputs = experiment.next_inputs(loop.config, readings.values)
        if inputs is None:
            loop.end_experiment()
        return inputs or {}

    def _limit(self, wanted: dict[str, float], readings: Readings) -> dict[str, float]:
        """The values to write: all of them, or none."""
        moves = {}
        for name, value in wanted.items():
            mv, readback, kind = (
                self._loop.config.mv[name],
                readings.values[name],
                self._session.tags[_key(name)].kind,
            )
            try:
                move = nearest(kind, limit(mv, readback, value), *window(mv, readback))
                if move is None:
                    raise UnsafeMove(f"is a {kind.name}, which has no value within its limits and max_move")
            except UnsafeMove as error:
                self._loop.stop_moving(f"{name} {error}")
                return {}
            moves[name] = move
        return moves

    async def _write(self, moves: dict[str, float]) -> bool:
        await self._write_active(self._loop.moving)
        refused = await self._session.write({_key(name): value for name, value in moves.items()})
        if refused:
            self._loop.stop_moving("the plant refused " + ", ".join(f"{k} ({status})" for k, status in refused.items()))
        return not refused

    async def _write_active(self, active: bool) -> None:
        if ACTIVE in self._session.tags:
            await self._write_handshake(ACTIVE, active)
        self._active = active

    async def _write_handshake(self, key: str, value: float) -> None:
        for status in (await self._session.write({key: value})).values():
            raise LinkError(f"{key}: the plant refused the write ({status})")

    def _log(
        self, tick: Tick, readings: Readings, outcome: Outcome, moves: dict[str, float], mode: str, whole: bool
    ) -> None:
        loop = self._loop
        values, details = outcome.values(readings, moves, whole), outcome.details(readings, moves)
        loop.latest = SampleRecord(loop.name, loop.number, tick.time, mode, tick.gap, values, details)
        loop.decision = outcome.decision
        loop.recorder.add(loop.latest)
        self._metrics.count(loop.name, tick, outcome, mode == "auto")


def _key(mv: str) -> str:
    return f"mv.{mv}.node"
