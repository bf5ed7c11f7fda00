"""The faults. Each lasts for `seconds` or until it has had its effect, and is then mended."""

import asyncio
import sqlite3
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial

from plant_sim.faults import Fault
from plant_sim.plc import PERMIT, REFUSE
from studies.faults.bench import SAMPLE_TIME, TIMEOUT, Bench
from studies.faults.server import FLAG

Injection = Callable[[Bench, float], Awaitable[None]]


async def _cut(bench: Bench, seconds: float) -> None:
    bench.cable.cut()
    await _stopped(bench, seconds)
    bench.cable.mend()


async def _stall(bench: Bench, seconds: float) -> None:
    bench.cable.stall()
    await asyncio.sleep(seconds + TIMEOUT / 2)  # sometimes past the time-out, and sometimes not
    bench.cable.mend()


async def _slow(bench: Bench, seconds: float) -> None:
    bench.cable.delay = seconds / 10
    await asyncio.sleep(seconds)
    bench.cable.mend()


async def _restart(bench: Bench, seconds: float) -> None:
    await bench.stop_plant()
    await _stopped(bench, seconds)
    await bench.start_plant()


async def _tag(name: str, wrong: float, right: float, bench: Bench, seconds: float) -> None:
    await bench.plc.set(name, wrong)
    await (asyncio.sleep(seconds) if name.endswith("Fault") else _stopped(bench, seconds))
    await bench.plc.set(name, right)


async def _solver(bench: Bench, seconds: float) -> None:
    (bench.folder / FLAG).touch()
    await asyncio.sleep(SAMPLE_TIME + seconds / 2)
    (bench.folder / FLAG).unlink()


async def _database(bench: Bench, seconds: float) -> None:
    with closing(sqlite3.connect(bench.folder / "log.db", timeout=10, isolation_level=None)) as lock:
        lock.execute("BEGIN EXCLUSIVE")
        await bench.samples(2 + int(seconds / SAMPLE_TIME))


async def _kill(bench: Bench, seconds: float) -> None:
    bench.kill_server()
    await asyncio.sleep(0.05 + seconds)  # for its last write to arrive
    bench.forbid()
    bench.start_server()
    await bench.until(lambda _: True)


async def _operator(bench: Bench, seconds: float) -> None:
    await bench.call("PUT", "/mode", {"mode": "monitor"})
    bench.forbid()
    await asyncio.sleep(seconds)


async def _stopped(bench: Bench, seconds: float) -> None:
    """This fault must end the moves, and they must not resume by themselves."""
    await bench.until(lambda status: status["mode"] != "auto" and status["experiment"] is None)
    await asyncio.sleep(0.02)
    bench.forbid()
    await asyncio.sleep(seconds)


LINK_FAULTS = ("cut link", "stalled link", "slow link", "PLC restart")
INJECTIONS: dict[str, Injection] = {
    **dict(zip(LINK_FAULTS, (_cut, _stall, _slow, _restart), strict=True)),
    "refused writes": partial(_tag, REFUSE, True, False),
    "lost permit": partial(_tag, PERMIT, False, True),
    "bad reading": partial(_tag, "outlet.Fault", Fault.BAD_STATUS, Fault.NONE),
    "frozen reading": partial(_tag, "outlet.Fault", Fault.FROZEN, Fault.NONE),
    "NaN reading": partial(_tag, "outlet.Fault", Fault.NAN, Fault.NONE),
    "spike": partial(_tag, "outlet.Fault", Fault.SPIKE, Fault.NONE),
    "solver failure": _solver,
    "database outage": _database,
    "kill -9": _kill,
    "operator's stop": _operator,
}
