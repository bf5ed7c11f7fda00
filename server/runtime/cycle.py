"""One sample: read, validate, decide, limit, write, log."""

import time
from dataclasses import replace

import numpy as np

from controllers.controller import Decision
from controllers.nonlinear.estimate import Design
from db.records import SampleRecord, ScheduleUpdate
from server.config.patch import Patch, patched
from server.link.session import Session
from server.runtime.decider import Decider
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics
from server.runtime.pacing import Tick
from server.runtime.stages.outcome import Outcome
from server.runtime.stages.pilot import Recent
from server.runtime.stages.readings import NO_PERMIT, Readings, read
from server.runtime.stages.tester import run_test
from server.runtime.stages.validator import Validator
from server.runtime.stages.writer import Writer

LONG_GAP = 10  # samples missed, after which the PLC may have taken over
FAILED_SOLVES = 3  # in a row, after which the loop leaves `auto`


class Cycle:
    """The samples of one session."""

    def __init__(self, loop: Loop, session: Session, writer: Writer, decider: Decider, metrics: Metrics) -> None:
        self._loop, self._session, self._writer = loop, session, writer
        self._decider, self._metrics = decider, metrics
        self._validator = Validator(loop.config)
        self._failures, self._results = 0, loop.results
        loop.recent = Recent()

    async def sample(self, tick: Tick) -> bool:
        """Returns whether the sample was whole, and so got its heartbeat."""
        loop = self._loop
        began = time.perf_counter()
        self._results = results = loop.results.as_of_now()
        readings = await read(self._session, loop.config, results.laboratory(loop.config, tick.time))
        fresh_until = time.monotonic() + loop.config.sample_time + loop.config.timeout
        if loop.inherited is not None:
            missed = round((tick.time - loop.time) / loop.config.sample_time) - 1
            loop.recent, loop.inherited = (
                loop.inherited.bridged(missed, [readings.values.get(n, np.nan) for n in loop.config.mv]),
                None,
            )
        loop.number, loop.time = loop.number + 1, tick.time
        if tick.skipped > LONG_GAP and tick.skipped * loop.config.sample_time > loop.config.timeout:
            loop.recent = Recent()
            loop.stop_moving(f"{tick.skipped} samples in a row were missed", may_resume=True)
        readings = self._validate(readings)
        for each in (results, loop.results):
            each.note_analysers(loop.config, readings.values, tick.time)
        self._follow_schedule()
        self._hold_setpoints(readings)
        wanted = run_test(loop, readings, LONG_GAP * loop.config.sample_time if tick.gap else np.inf)
        mode, moving, stops = "test" if loop.testing else loop.mode, loop.moving, loop.stops
        design = loop.experiment.design if loop.experiment else None
        outcome = await self._decide(readings, design)
        decided = mode == "auto" or design is not None
        solved = not decided or self._solved(outcome.decision)
        self._watch(readings, outcome, mode == "auto")
        if decided and solved and outcome.decision is not None:
            planned = zip(loop.config.mv, outcome.decision.move.tolist(), strict=True)
            free = set(loop.config.mv if design is None else design.ranges) - self._validator.out
            wanted = {name: value for name, value in planned if name in free}

        async with loop.writing:
            if moving and time.monotonic() > fresh_until:
                loop.stop_moving("the move came too late to be based on its readings", may_resume=True)
            # A command may have come while the move was being computed.
            moves = self._writer.limit(wanted, readings) if moving and loop.moving and loop.stops == stops else {}
            active, landed = moving and loop.moving and loop.stops == stops, False
            try:
                landed = await self._writer.write(active, moves)
            finally:
                self._log(tick, mode if active else "monitor", readings, outcome, moves, landed)
        if landed and solved:
            await self._writer.beat(tick.beat)
        self._metrics.whole.labels(loop.name).observe(time.perf_counter() - began)
        return landed and solved

    def _log(
        self, tick: Tick, mode: str, readings: Readings, outcome: Outcome, moves: dict[str, float], landed: bool
    ) -> None:
        loop = self._loop
        values, details = outcome.values(readings, moves, landed), outcome.details(readings, moves)
        if sampled := self._results.times(readings.values):
            details["sampled"] = sampled
        if loop.experiment is not None and loop.experiment.begun:
            details["experiment"] = loop.experiment.id
        loop.latest = SampleRecord(loop.name, loop.number, tick.time, mode, tick.gap, values, details)
        loop.decision = outcome.decision
        loop.recorder.add(loop.latest)
        loop.feed.add_sample(loop.latest)
        self._metrics.count(loop.name, tick, outcome, mode == "auto")

    def _validate(self, readings: Readings) -> Readings:
        loop, validator = self._loop, self._validator
        was_out = validator.out
        readings = validator.screen(loop.config, readings)
        for name, problem in readings.problems.items():
            if name not in loop.problems:
                loop.report("reading", f"{name} {problem}", "warning", variable=name)
            if name in validator.out - was_out and loop.mode == "auto":
                loop.report("reading", f"{name} has dropped out of control", "error", variable=name)
        for name in loop.problems.keys() - readings.problems.keys():
            loop.report("reading", f"{name} is good again", variable=name)
        for name in sorted(readings.manual ^ loop.manual):
            taken = name in readings.manual
            message = f"{name} is in manual, so it counts as a disturbance" if taken else f"{name} is back from manual"
            loop.report("manual", message, "warning" if taken else "info", variable=name)
        loop.manual = readings.manual
        loop.problems, loop.suspect, loop.out = readings.problems, validator.suspect, validator.out
        loop.obstacle, loop.blocked = readings.obstacle(loop.config), readings.cannot_rise | readings.cannot_fall
        if validator.returned:
            # Its change meanwhile has been put down to other causes, and must not be answered a second time.
            loop.recent = Recent()
        if not loop.moving:
            loop.resume_if_clear(readings)
        elif obstacle := validator.obstacle(loop.config, readings, loop.testing):
            loop.stop_moving(obstacle, may_resume=obstacle == NO_PERMIT)
        return readings

    def _follow_schedule(self) -> None:
        loop = self._loop
        for entry in loop.schedule.take_due(loop.time):
            if entry.variable in loop.config.cv:
                patch: Patch = {("cv", entry.variable, "setpoint"): entry.value}
                (change,) = loop.changes(patch)
                loop.recorder.add(change)
                loop.config = patched(loop.config, patch)
                message = f"scheduled set-point: {entry.variable} = {entry.value:g}"
                loop.report("setpoint", message, id=entry.id, old=change.old, new=change.new)
            loop.recorder.add(ScheduleUpdate(entry.id, "done"))

    def _watch(self, readings: Readings, outcome: Outcome, in_auto: bool) -> None:
        loop, watch = self._loop, self._loop.watch
        if in_auto:
            watch.note_values(loop.config, readings.values)
        reports = watch.note_plan(loop.config, outcome.decision, in_auto) + watch.note_health(
            loop.config, outcome.health
        )
        reports += watch.note_setpoints(loop.config, outcome.decision, in_auto)
        reports += watch.note_decision(outcome.decision, outcome.hurried)
        for kind, message, warns, details in reports:
            loop.report(kind, message, "warning" if warns else "info", **details)

    def _hold_setpoints(self, readings: Readings) -> None:
        loop = self._loop
        if loop.mode == "auto":
            for name, cv in loop.config.cv.items():
                if cv.setpoint is not None or not cv.enabled:
                    loop.held.pop(name, None)
                elif name in readings.values:
                    loop.held.setdefault(name, readings.values[name])

    async def _decide(self, readings: Readings, design: Design | None) -> Outcome:
        loop, config, setpoints = self._loop, self._loop.config, self._loop.setpoints()
        ahead = loop.schedule.ahead(list(config.cv), np.array([setpoints.get(n, np.nan) for n in config.cv]), loop.time)
        forecast = loop.schedule.ahead(list(config.dv), np.full(len(config.dv), np.nan), loop.time)[1:]
        sample = self._validator.sample(config, readings, ahead, forecast, loop.mode == "auto")
        loop.recent.add(replace(sample, design=design, ages=self._results.ages(config, loop.time)))
        pilot, recent, testing = loop.pilot, loop.recent.copy(), loop.testing
        if pilot is None:
            return Outcome(config, setpoints)

        def timed() -> Outcome:
            start = time.perf_counter()
            decision, seconds = pilot.decide(recent, config), time.perf_counter() - start
            health = pilot.check(recent, testing, decision.inferred)
            return Outcome(config, setpoints, pilot.model_id, decision, seconds, health, pilot.was_hurried)

        return await self._decider.run(timed)

    def _solved(self, decision: Decision | None) -> bool:
        loop = self._loop
        failure = decision.failure if decision else "the loop has no model"
        self._failures = self._failures + 1 if failure else 0
        if failure:
            self._metrics.solver_failures.labels(loop.name).inc()
            loop.report("solver", f"no move was found, so the inputs are held: {failure}", "error")
        if self._failures >= FAILED_SOLVES:
            self._failures = 0
            cause = f": {decision.fault}" if decision and decision.fault else ""
            loop.stop_moving(f"no move was found in {FAILED_SOLVES} samples in a row{cause}")
        return not failure
