"""Switching between off, monitor and auto."""

import asyncio

from controllers.registry import NO_MODEL
from server.errors import Conflict
from server.runtime.loop import Loop, Mode

LONGEST_HAND_BACK = 5.0  # seconds


async def set_mode(loop: Loop, mode: Mode) -> None:
    if loop.superseded:
        raise Conflict(loop.superseded)
    await (_take_over(loop) if mode == "auto" else _let_go(loop, mode))
    loop.changed.set()


async def _take_over(loop: Loop) -> None:
    async with loop.commanding:
        if loop.mode == "auto":
            return
        if loop.pilot is None:
            typed = ", or give PID a gain, an integral_time and its paired_with" * (loop.config.controller == "pid")
            raise Conflict(loop.model_problem or NO_MODEL + typed)
        if loop.experiment is not None:
            raise Conflict(f"test {loop.experiment.id} is {loop.experiment.state}; wait for it, or cancel it")
        session, stops = loop.session, loop.stops
        readings = await loop.ready_to_move()
        await loop.commit(loop.event("mode", "monitor to auto", old="monitor", new="auto"))
        if loop.session is not session or loop.stops != stops:
            loop.report("mode", "auto was not entered after all", "warning", old="auto", new=loop.mode)
            raise Conflict("the link or the mode changed meanwhile; try again")
        free = [name for name, cv in loop.config.cv.items() if cv.setpoint is None and name in readings.values]
        loop.held = {name: readings.values[name] for name in free}
        loop.mode, loop.mode_reason, loop.resumption = "auto", None, None


async def _let_go(loop: Loop, mode: Mode) -> None:
    """This waits for neither the database nor another command: stopping must always be possible."""
    old, loop.mode, loop.mode_reason, loop.held = loop.mode, mode, None, {}
    loop.stops, loop.resumption = loop.stops + 1, None
    loop.end_experiment(f"the mode was set to {mode}")
    if old != mode:
        loop.report("mode", f"{old} to {mode}", old=old, new=mode)
    loop.changed.set()
    async with loop.writing:  # so that no move follows the reply
        pass
    await loop.publish()
    for _ in range(int(LONGEST_HAND_BACK / 0.01)):
        if loop.mode != "off" or loop.session is None:
            break
        await asyncio.sleep(0.01)
