"""Previewing, starting, pausing and cancelling tests."""

import asyncio
from typing import Any

from server.commands.optimal import designed_signal
from server.commands.signals import TestRequest
from server.errors import Conflict, Invalid, Missing
from server.offline.preview import preview
from server.runtime.experiment import Experiment, Signal
from server.runtime.loop import Loop


async def preview_test(loop: Loop, request: TestRequest) -> dict[str, Any]:
    config, model = loop.config, loop.pilot.model if loop.pilot else None
    values = loop.good_values()
    tracking = {name: values[name] for name, cv in config.cv.items() if name in values and not cv.zone}
    setpoints = tracking | loop.own_setpoints()
    estimates = (loop.decision and loop.decision.estimates) or {}
    return await asyncio.to_thread(lambda: preview(_signal(loop, request), config, model, values, setpoints, estimates))


def _signal(loop: Loop, request: TestRequest) -> Signal:
    if request.kind != "optimal":
        return request.signal(loop.config)
    pilot = loop.pilot
    return designed_signal(request, loop.config, *((pilot.model, pilot.tuning.horizon) if pilot else (None, None)))


async def start_test(loop: Loop, request: TestRequest) -> int:
    signal = await asyncio.to_thread(_signal, loop, request)
    async with loop.commanding:
        if (loop.mode == "auto") != signal.on_setpoints:
            kind, mode = ("a test of set-points", "auto") if signal.on_setpoints else ("an open-loop test", "monitor")
            raise Conflict(f"{kind} needs the loop in {mode}")
        if loop.experiment is not None:
            raise Conflict(f"test {loop.experiment.id} is already {loop.experiment.state}")
        stops, start, mode_before = loop.stops, request.due(loop), loop.mode
        readings = await loop.ready_to_move()
        if objection := signal.objection(loop.config, loop.own_setpoints() if signal.on_setpoints else readings.values):
            raise Invalid(objection[1], f"{request.size_key}.{objection[0]}")
        document, length = request.document(), len(signal.deviations)
        event = loop.event("experiment", f"a test of {length} samples was scheduled", old=None, new=document)
        number = await loop.query(loop.store.add_experiment, document, length, event)
        loop.announce(event)
        loop.experiment = Experiment(number, signal, start)
        if (loop.stops, loop.mode) != (stops, mode_before):
            loop.end_experiment("the mode was set meanwhile")
        return number


def pause_test(loop: Loop, number: int, paused: bool) -> None:
    """Like a stop, it waits for nothing."""
    experiment = _live(loop, number)
    if not experiment.begun or experiment.reason:
        raise Conflict(f"test {number} is ending" if experiment.begun else f"test {number} has not started")
    old, update = experiment.state, experiment.turn("paused" if paused else "running")
    if old != update.state:
        loop.recorder.add(update)
        loop.report("experiment", f"test {number} is {update.state}", id=number, old=old, new=update.state)


def cancel_test(loop: Loop, number: int | None) -> int:
    """A test that has begun first returns to its base."""
    experiment = _live(loop, number)
    if experiment.begun:
        experiment.reason = experiment.reason or "cancelled"
        message = f"test {experiment.id} is cancelled"
        loop.report("experiment", message, id=experiment.id, old=experiment.state, new="aborted")
    else:
        loop.end_experiment("cancelled")
    return experiment.id


def _live(loop: Loop, number: int | None) -> Experiment:
    if loop.experiment is None or number not in (None, loop.experiment.id):
        raise Missing("no such test is scheduled or running")
    return loop.experiment
