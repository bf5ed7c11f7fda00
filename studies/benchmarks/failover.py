"""Two servers on one PostgreSQL. The one with the loop is killed, frozen or cut off, and the PLC's record judged."""

import asyncio
import random
import subprocess
import tempfile
from contextlib import AsyncExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median
from time import monotonic
from typing import Any

from sqlalchemy import make_url

from plant_sim.cable import Cable, laid
from plant_sim.gateway import Write
from plant_sim.plc import ACTIVE, HEARTBEAT, NAMESPACE, PlcSettings, running
from plant_sim.processes.exchanger import EXCHANGER
from server.reports.content import Table, figure
from studies.benchmarks.postgres import throwaway_postgres
from studies.benchmarks.processes import launch, load_psutil
from studies.client import Api, free_port
from studies.results import Progress, Results, StudyError

SAMPLE_TIME = 0.1  # seconds, in which the plant runs one of its own samples
FAULTS = ("killed", "frozen", "cut off", "stalled")  # the last two are of its way to the database
MODEL = """outputs = ["outlet"]
inputs = ["steam"]
transfer.outlet.steam = { gain = 0.84, lags = [0.9, 0.4], dead_time = 0.4 }
"""


@dataclass
class _Server:
    api: Api
    address: str
    cable: Cable
    command: str
    process: "subprocess.Popen[bytes]"


def run(trials: int, seed: int, progress: Progress) -> Results:
    with throwaway_postgres() as database, tempfile.TemporaryDirectory() as folder:
        found, record = asyncio.run(campaign(Path(folder), str(database), trials, seed, progress))
    breaches = audit(record)
    rows = [
        (fault, str(len(own)), *(figure(*pick(own)) for pick in (_takeover, _silence, _bump)))
        for fault in FAULTS
        if (own := [trial for trial in found if trial["fault"] == fault])
    ]
    header = (
        "The server is",
        "Trials",
        "Seconds to take over: median / worst",
        "Least silence, s",
        "Largest first move, %",
    )
    tables = [
        Table("Failover", header, rows),
        Table.of("The PLC's record", breaches),
    ]
    passed = not (breaches["writes_by_a_superseded_server"] or breaches["times_active_was_lowered"])
    return Results(tables, breaches | {"trials": found}, passed, "Failover")


def audit(record: list[Write]) -> dict[str, int]:
    """Each tenure has a session of its own, so two writers would show as an older session after a newer one."""
    newest = late = 0
    for write in record:
        late, newest = late + (write.session < newest), max(newest, write.session)
    lowered = sum(write.tag == ACTIVE and bool(write.before) and not write.value for write in record)
    return {"writes": len(record), "writes_by_a_superseded_server": late, "times_active_was_lowered": lowered}


async def campaign(
    folder: Path, database: str, trials: int, seed: int, progress: Progress, lease: float = 3.0, step: float = 1.0
) -> tuple[list[dict[str, Any]], list[Write]]:
    """`database` is the URL of one on a Unix socket."""
    psutil, chance, url, found = load_psutil(), random.Random(seed), make_url(database), []
    record: list[Write] = []
    async with AsyncExitStack() as stack:
        settings = PlcSettings(port=0, lock_step=False, pace=SAMPLE_TIME, witness=record.append)
        plc = await stack.enter_async_context(running(EXCHANGER, settings))
        _write_config(folder, plc.endpoint, lease)
        servers = []
        for _ in range(2):
            cable, port = (
                await stack.enter_async_context(laid(f"{url.query['host']}/.s.PGSQL.{url.port or 5432}")),
                free_port(),
            )
            own = url.set(host="127.0.0.1", port=cable.port, query={})
            command, address = (
                f"serve site.toml --set server.port={port} --set server.database={own}",
                f"http://127.0.0.1:{port}",
            )
            servers.append(server := _Server(Api(address, "main"), address, cable, command, launch(folder, command)))
            stack.callback(lambda server=server: (server.process.kill(), server.process.wait()))  # type: ignore[misc]
        await servers[0].api.until(bool, "PUT", "/mode", {"mode": "auto"})
        for trial in range(trials):
            fault = FAULTS[trial % len(FAULTS)]
            progress(f"trial {trial + 1} of {trials}: {fault}")
            for server in servers:  # each must answer for the loop
                status = await server.api.until(lambda status: status["mode"] == "auto")
            holder, standby = sorted(servers, key=lambda server: server.address != status["server"])
            # The fault comes at any moment of a small set-point change.
            await standby.api.until(bool, "PUT", "/setpoints", {"outlet": 60 + step * (trial % 2)})
            await asyncio.sleep(chance.uniform(0.5, 1.5))
            process, old, began = psutil.Process(holder.process.pid), record[-1].session, monotonic()
            {
                "killed": process.kill,
                "frozen": process.suspend,
                "cut off": holder.cable.cut,
                "stalled": holder.cable.stall,
            }[fault]()
            while not (moves := [w for w in record[-200:] if w.session > old and w.tag == "steam"]):
                if monotonic() - began > 20 * lease:
                    raise StudyError(f"no server took over from one that was {fault}")
                await asyncio.sleep(0.02)
            before, first = next(pair for pair in pairwise(record[-200:]) if pair[1].session > old)
            bump = abs(moves[0].value - moves[0].before)
            found.append(
                {
                    "fault": fault,
                    "seconds": moves[0].time - began,
                    "silence": first.time - before.time,
                    "first_move": bump,
                }
            )
            holder.cable.mend()
            if fault == "killed":
                holder.process.wait()
                holder.process = launch(folder, holder.command)
            elif fault == "frozen":
                process.resume()
        await holder.api.until(lambda status: status["server"] == standby.address)
        return found, list(record)


def _write_config(folder: Path, endpoint: str, lease: float) -> None:
    node = f"nsu={NAMESPACE};s="
    (folder / "model.toml").write_text(MODEL, encoding="utf-8")
    (folder / "site.toml").write_text(
        f"""server = {{ failover = true, lease = {lease} }}
        [loops.main]
        endpoint = "{endpoint}"
        sample_time = {SAMPLE_TIME}
        model = "model.toml"
        cv.outlet = {{ node = "{node}outlet", setpoint = 60 }}
        mv.steam = {{ node = "{node}steam", min = 20, max = 80, max_move = 3 }}
        handshake = {{ heartbeat = "{node}{HEARTBEAT}", active = "{node}{ACTIVE}" }}
        """,
        encoding="utf-8",
    )


def _takeover(trials: list[dict[str, Any]]) -> tuple[float, ...]:
    return median(trial["seconds"] for trial in trials), max(trial["seconds"] for trial in trials)


def _silence(trials: list[dict[str, Any]]) -> tuple[float, ...]:
    return (min(trial["silence"] for trial in trials),)


def _bump(trials: list[dict[str, Any]]) -> tuple[float, ...]:
    return (max(trial["first_move"] for trial in trials),)
