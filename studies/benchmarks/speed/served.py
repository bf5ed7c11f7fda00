"""What the server adds: a whole sample beside its bare OPC UA calls, its memory, and the command's start."""

import asyncio
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from unittest.mock import patch

from asyncua import Client, ua

from plant_sim.plc import ACTIVE, HEARTBEAT, NAMESPACE, PERMIT
from studies.benchmarks.endurance import FAST, SAMPLE_TIME, counters
from studies.benchmarks.processes import reactor_in_auto, watch_memory
from studies.results import Progress

SERVED_SAMPLES = 3000
TURNS, SAMPLES = 4, 50


def measure(model: str, progress: Progress) -> dict[str, float]:
    progress("measuring the server")
    memory = {}
    for key, setting in (("server_mb", {}), ("server_mb_without_the_fast_extra", {"NUMBA_DISABLE_JIT": "1"})):
        with (
            patch.dict(os.environ, setting),
            TemporaryDirectory(ignore_cleanup_errors=True) as folder,
            reactor_in_auto(Path(folder), model) as served,
        ):
            memory[key] = max(watch_memory(served, SERVED_SAMPLES))
    edits, whole, bare = FAST | {"moves = 20": 'moves = 20\nprediction = "frozen"'}, [], []
    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        reactor_in_auto(Path(folder), model, f"--clock --pace {SAMPLE_TIME}", edits) as served,
    ):
        api = served.api
        for _ in range(TURNS):  # both at the same pace, since a machine that has been idle is slower
            asyncio.run(api.until(bool, "PUT", "/mode", {"mode": "auto"}))
            before = counters(api.metrics())
            time.sleep(SAMPLES * SAMPLE_TIME)
            rise = {name: value - before[name] for name, value in counters(api.metrics()).items()}
            whole.append(1000 * rise["sample_seconds_sum"] / rise["sample_seconds_count"])
            api.call("PUT", "/mode", {"mode": "off"})
            bare.append(asyncio.run(_bare_calls(served.endpoint)))
            api.call("PUT", "/mode", {"mode": "monitor"})
    return memory | {
        "whole_sample_ms": mean(whole),
        "bare_calls_ms": mean(bare),
        "whole_over_bare": mean(whole) / mean(bare),
        "help_seconds": median(_help() for _ in range(9)),
    }


async def _bare_calls(endpoint: str) -> float:
    """The read and the two writes of a sample, ready made, by asyncua alone. The mean milliseconds."""
    async with Client(endpoint) as client:
        index = await client.get_namespace_index(NAMESPACE)
        nodes = {name: ua.NodeId(name, index) for name in ("CA", "T", "Tj", "F", "Tf", PERMIT, ACTIVE, HEARTBEAT)}
        now = dict(
            zip(nodes, await client.uaclient.read_attributes(list(nodes.values()), ua.AttributeIds.Value), strict=True)
        )
        reading = ua.ReadParameters(
            TimestampsToReturn=ua.TimestampsToReturn.Neither,
            NodesToRead=[ua.ReadValueId(node, ua.AttributeIds.Value) for node in list(nodes.values())[:-2]],
        )
        writes = [
            ua.WriteParameters(
                [
                    ua.WriteValue(nodes[n], ua.AttributeIds.Value, None, ua.DataValue(now[n].Value, StatusCode=None))
                    for n in names
                ]
            )
            for names in ([ACTIVE, "Tj", "F"], [HEARTBEAT])
        ]
        times = []
        for _ in range(SAMPLES):
            await asyncio.sleep(SAMPLE_TIME)
            began = time.perf_counter()
            await client.uaclient.read(reading)
            for write in writes:
                await client.uaclient.write(write)
            times.append(1000 * (time.perf_counter() - began))
    return mean(times)


def _help() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "modmpc", "--help"], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began
