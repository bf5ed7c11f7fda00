"""One server with a hundred reactors on one PLC, and the cost of a long trend."""

import asyncio
import re
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from db.engine import database_url, open_database
from db.history import History
from identification.dataset import Array, Dataset
from plant_sim.cable import laid
from plant_sim.gateway import Write
from plant_sim.plc import NAMESPACE, PlcSettings, running
from plant_sim.process import Input, Process
from plant_sim.processes.cstr import CSTR, rates
from server.reports.content import Table
from studies.benchmarks.endurance import fitted, log_samples
from studies.benchmarks.processes import launch, load_psutil
from studies.client import Api, free_port
from studies.examples import example_loop
from studies.results import Progress, Results

LOOPS, SECONDS = 100, 600
STEP_EVERY = 50  # seconds, for each loop
WEEK, HOUR = 604_800, 3600
HANDSHAKE = ("heartbeat", "active")


def run(progress: Progress) -> Results:
    data, model = fitted(progress)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        site = asyncio.run(_site(Path(folder), model, progress))
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        trends = _trends(Path(folder), data, progress)
    titles = f"{LOOPS} loops at 1 s, beside a dead one, a silent one and a slow one", "A trend of a week at 1 s"
    tables = [Table.of(title, figures) for title, figures in zip(titles, (site, trends), strict=True)]
    return Results(tables, site | trends, title="A site")


def reactors(count: int) -> Process:
    """Each has its number after its tags' names, and tags for a handshake."""

    def numbered(variables: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(replace(v, name=f"{v.name}{i}") for v in variables for i in range(count))

    def all_rates(state: Array, drivers: Array) -> Any:
        return np.concatenate(rates(state.reshape(-1, count), drivers.reshape(-1, count)[: -len(HANDSHAKE)], np.exp))

    flags = tuple(Input(name, "", 0.0, 0.0, 2.0**24) for name in HANDSHAKE)
    groups = (numbered(group) for group in (CSTR.outputs, CSTR.inputs, CSTR.measured, CSTR.unmeasured + flags))
    return Process("Reactors", CSTR.sample_time, *groups, tuple(np.repeat(CSTR.state, count)), all_rates, np.array)  # type: ignore[call-arg,arg-type]


def _loop(name: str, endpoint: str, number: int, more: str = "horizon = 50\nmoves = 20") -> str:
    """The example's loop, with an hour of the plant in each second."""
    config = example_loop("cstr")
    lines = [f"[loops.{name}]", f'endpoint = "{endpoint}"', "sample_time = 1", 'model = "model.json"', more]
    for kind in ("cv", "mv", "dv"):
        for key, variable in getattr(config, kind).items():
            given = variable.model_dump(include={"min", "max", "max_move", "tau_r", "tau_u"}, exclude_none=True)
            lines += [
                f"{kind}.{key}.{k} = {v / config.sample_time if k.startswith('tau') else v}" for k, v in given.items()
            ]
            lines.append(f'{kind}.{key}.node = "nsu={NAMESPACE};s={key}{number}"')
    return "\n".join(lines + [f'handshake.{key} = "nsu={NAMESPACE};s={key}{number}"' for key in HANDSHAKE]) + "\n"


async def _site(folder: Path, model: str, progress: Progress) -> dict[str, float]:
    psutil, port, sessions = load_psutil(), free_port(), set()

    def witness(write: Write) -> None:
        sessions.add(write.session)

    async with AsyncExitStack() as stack:
        settings = PlcSettings(port=0, lock_step=False, pace=1.0, noise=1, witness=witness)
        plc, silent = (
            await stack.enter_async_context(running(reactors(LOOPS + 1), settings)),
            await stack.enter_async_context(laid(0)),
        )
        silent.plc_port = int(plc.endpoint.rpartition(":")[2])
        silent.stall()
        loops = [_loop(f"reactor{i}", plc.endpoint, i) for i in range(LOOPS)]
        loops += [_loop("dead", f"opc.tcp://127.0.0.1:{free_port()}", 0), _loop("silent", silent.endpoint, 0)]
        loops.append(_loop("slow", plc.endpoint, LOOPS, 'horizon = 500\nmoves = 100\ncontroller = "nonlinear"'))
        (folder / "model.json").write_text(model, encoding="utf-8")
        (folder / "site.toml").write_text(f"server.port = {port}\n" + "".join(loops), encoding="utf-8")
        progress("starting the server")
        began, server = time.monotonic(), stack.enter_context(launch(folder, "serve site.toml"))
        stack.callback(server.kill)
        apis = [Api(f"http://127.0.0.1:{port}", name) for name in (*(f"reactor{i}" for i in range(LOOPS)), "slow")]
        await apis[0].until(bool)
        start_up = time.monotonic() - began
        for i, api in enumerate(apis):
            await api.until(bool, "PUT", "/mode", {"mode": "auto"})
            times = range(i * STEP_EVERY // LOOPS + 10, SECONDS + STEP_EVERY, STEP_EVERY)
            steps = [{"in": at, "setpoints": {"CA": (7.6, 6.9, 8.2)[turn % 3]}} for turn, at in enumerate(times)]
            await api.until(bool, "POST", "/schedule", steps)
        process, sizes, database = psutil.Process(server.pid), [], folder / "modmpc.db"
        before, cpu, size = (
            await asyncio.to_thread(apis[0].metrics),
            sum(process.cpu_times()[:2]),
            database.stat().st_size,
        )
        began = time.monotonic()
        while (passed := time.monotonic() - began) < SECONDS:
            progress(f"{passed:.0f} of {SECONDS} s")
            sizes.append(process.memory_info().rss)
            await asyncio.sleep(1)
        after, cpu = await asyncio.to_thread(apis[0].metrics), sum(process.cpu_times()[:2]) - cpu

        def rise(name: str, loop: str = r"reactor\d+") -> float:
            return _total(after, name, loop) - _total(before, name, loop)

        samples = rise("samples_total")
        return {
            "seconds_to_start": start_up,
            "samples": samples,
            "samples_missed": rise("overruns_total"),
            "loops_in_auto": _total(after, "auto", r"reactor\d+"),
            "sessions_with_the_plc": len(sessions),
            "mean_lateness_ms": 1000 * rise("lateness_seconds_sum") / samples,
            "mean_sample_ms": 1000 * rise("sample_seconds_sum") / samples,
            "mean_sample_of_the_slow_loop_ms": 1000
            * rise("sample_seconds_sum", "slow")
            / rise("samples_total", "slow"),
            "cores_used": cpu / passed,
            "megabytes": max(sizes) / 1e6,
            "stored_bytes_a_sample": (database.stat().st_size - size) / samples,
        }


def _total(metrics: str, name: str, loop: str) -> float:
    return sum(map(float, re.findall(rf'modmpc_{name}\{{loop="{loop}"\}} (\S+)', metrics)))


def _trends(folder: Path, data: Dataset, progress: Progress) -> dict[str, float]:
    """The server stores its summaries as the log grows. Here they are all made first."""
    end = log_samples(folder, data, progress, {}, WEEK, 1.0) + WEEK
    engine = open_database(database_url("sqlite:///cstr.db", folder))
    trends, times = History(engine, "reactor").trends(1.0), dict[int, list[float]]()
    while trends.catch_up():
        progress("summarising")
    for turn in range(20):
        for length in (HOUR, WEEK):
            began = time.perf_counter()
            trends.between(end - length - 7 * turn, end - 7 * turn, 600)
            times.setdefault(length, []).append(1000 * (time.perf_counter() - began))
    engine.dispose()
    return {"an_hour_ms": median(times[HOUR]), "a_week_ms": median(times[WEEK])}
