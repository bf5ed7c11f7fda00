"""Running the campaign."""

import asyncio
import random
import sqlite3
from collections import Counter
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

from server.reports.content import Table, figure
from studies.faults.audit import audit
from studies.faults.bench import PATIENCE, SAMPLE_TIME, TERMS, Bench
from studies.faults.injections import INJECTIONS, LINK_FAULTS
from studies.results import Progress, Results, StudyError

LONGEST = 0.4  # seconds that a fault lasts beyond its effect
BACK_WITHIN = 5.0  # seconds
TEST = {"amplitudes": {"steam": 1.5}, "tau_low": 4 * SAMPLE_TIME, "tau_high": 10 * SAMPLE_TIME, "cycles": 3}


def run(count: int, seed: int, progress: Progress) -> Results:
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        figures = asyncio.run(_campaign(Path(folder), count, random.Random(seed), progress))
    facts = [
        ("Writes to the input", str(figures["moves"])),
        *((f"Broken: {rule}", str(times)) for rule, times in figures["broken"].items()),
        ("Heartbeats without a logged sample", str(figures["samples_lost"])),
        ("Slowest return of the link, s", figure(figures["slowest_return"])),
    ]
    tables = [
        Table(f"{count} faults, seed {seed}", ("Fault", "Times"), [(k, str(n)) for k, n in figures["faults"].items()]),
        Table("The PLC's record", ("", "Count"), facts),
    ]
    sound = not any(figures["broken"].values()) and not figures["samples_lost"]
    return Results(tables, figures, passed=sound and figures["slowest_return"] <= BACK_WITHIN, title="Fault campaign")


async def _campaign(folder: Path, count: int, chance: random.Random, progress: Progress) -> dict[str, Any]:
    names: list[str] = []
    while len(names) < count:  # every kind, before any comes again
        names += chance.sample(list(INJECTIONS), len(INJECTIONS))
    returns = [0.0]
    async with AsyncExitStack() as stack:
        bench = Bench(folder, stack)
        await bench.open()
        for number, name in enumerate(names[:count], start=1):
            progress(f"fault {number} of {count}: {name}")
            # Set-points beyond the input's reach keep it on its limits and its move limit.
            await _set_moving(bench, chance.uniform(20, 100), test=chance.random() < 0.15 and name != "solver failure")
            await asyncio.sleep(chance.uniform(0, SAMPLE_TIME))  # so that it strikes at any point of a sample
            await INJECTIONS[name](bench, chance.uniform(0, LONGEST))
            mended = monotonic()
            await bench.samples(2)
            if name in LINK_FAULTS:
                returns.append(monotonic() - mended)
        await bench.call("PUT", "/mode", {"mode": "off"})
        bench.forbid()
        await bench.call("GET", "/events?limit=1")  # answers once the spool is in the database
    with closing(sqlite3.connect(folder / "log.db")) as database:
        logged, last = database.execute("SELECT count(*), max(number) FROM samples").fetchone()
    return {
        "faults": dict(Counter(sorted(names[:count]))),
        "moves": sum(write.tag == TERMS.tag for write in bench.record),
        "broken": audit(bench.record, TERMS, bench.allowed),
        "samples_lost": max(last, bench.beats) - logged,
        "slowest_return": max(returns),
    }


async def _set_moving(bench: Bench, setpoint: float, test: bool) -> None:
    """Into `auto`, or into a test if the input has room for one."""
    deadline = monotonic() + PATIENCE
    while monotonic() < deadline:
        status = await bench.until(
            lambda status: status["connected"] and status["time"] and not status["cv"]["outlet"]["problem"]
        )
        with suppress(StudyError):  # the last fault may not have quite passed
            await bench.call("PUT", "/setpoints", {"outlet": setpoint})
            if test or status["experiment"]:
                await bench.call("PUT", "/mode", {"mode": "monitor"})
                bench.forbid()
            bench.allow()
            if test and TERMS.low + 2 < status["mv"]["steam"]["readback"] < TERMS.high - 2:
                await bench.call("POST", "/experiments", TEST)
            else:
                await bench.call("PUT", "/mode", {"mode": "auto"})
            await bench.samples(3)
            status = await bench.call("GET")
            if status["mode"] == "auto" or status["experiment"]:
                return
    raise StudyError("the loop would not go back to auto")
