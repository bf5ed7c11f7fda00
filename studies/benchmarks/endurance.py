"""Whether a fast loop keeps its time under load, and whether memory stays flat."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

from controllers.vetting import identify
from db.engine import database_url, open_database
from db.records import SampleRecord
from db.store import Store
from db.times import to_iso
from identification import modelfile
from identification.dataset import Dataset
from identification.options import FitOptions
from server.reports.content import Table
from studies import cstr
from studies.benchmarks.processes import reactor_in_auto, watch_memory
from studies.results import Progress, Results

SAMPLE_TIME = 0.1  # seconds
ROWS, BATCH = 1_000_000, 10_000
WARM_UP, SAMPLES = 5_000, 100_000
FAST = {'"1 h"': "0.1", '"10 h"': "1.0", '"3.5 h"': "0.35", "trigger =": "# trigger ="}


def fitted(progress: Progress) -> tuple[Dataset, str]:
    """The reactor's test, and a model file that suits any sample time."""
    data = cstr.open_loop_test(0, 1.0)
    data = replace(data, signals=replace(data.signals, sample_time=None))
    with threadpool_limits(1):
        return data, modelfile.dumps(identify(data, FitOptions(), progress).fit.model, {})


def run(progress: Progress) -> Results:
    data, model = fitted(progress)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        load = _under_load(Path(folder), data, model, progress)
    progress(f"{SAMPLES} samples in lock-step")
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, reactor_in_auto(Path(folder), model) as served:
        watch_memory(served, WARM_UP)
        sizes = watch_memory(served, SAMPLES)
    memory = {"first_mb": sizes[0], "growth_mb": max(sizes) - sizes[0]}
    tables = [
        Table.of(title, figures)
        for title, figures in (("A 100 ms loop during a fit and a download", load), (f"Over {SAMPLES} samples", memory))
    ]
    return Results(tables, load | memory, title="Endurance")


def log_samples(
    folder: Path,
    data: Dataset,
    progress: Progress,
    odd: dict[int, dict[str, float]],
    count: int = ROWS,
    every: float = SAMPLE_TIME,
) -> float:
    """A long log that repeats the data, but for the `odd` values by row. Returns the time at which it starts."""
    start = round(time.time()) - (count + 100) * every
    engine = open_database(database_url("sqlite:///cstr.db", folder))
    rows = [dict(zip(data.signals.names, row, strict=True)) for row in data.values.tolist()]
    details = {"setpoint": {"CA": 8.57, "T": 311.3}, "readback": {}, "written": {}, "model": 1, "compute_ms": 1.5}
    for first in range(0, count, BATCH):
        progress(f"logging {first} of {count} samples")
        Store(engine, "reactor").save(
            SampleRecord(
                "reactor",
                i + 1,
                start + i * every,
                "monitor",
                False,
                rows[i % len(rows)] | odd.get(i, {}),
                details,
            )
            for i in range(first, min(first + BATCH, count))
        )
    engine.dispose()
    return start


def _under_load(folder: Path, data: Dataset, model: str, progress: Progress) -> dict[str, Any]:
    start = log_samples(folder, data, progress, {})
    progress("fitting and downloading")
    with reactor_in_auto(folder, model, f"--clock --pace {SAMPLE_TIME}", FAST) as served, ThreadPoolExecutor() as pool:
        api, began = served.api, time.monotonic()
        before = counters(api.metrics())
        fit = pool.submit(api.call, "POST", "/models", {"end": to_iso(start + (len(data) - 1) * SAMPLE_TIME)})
        lines = api.count_lines("/history?format=csv")
        seconds = time.monotonic() - began
        fit.result()
        counts = {name: value - before[name] for name, value in counters(api.metrics()).items()}
        return {
            "rows_downloaded": lines - 1,
            "download_seconds": seconds,
            "samples": counts["samples_total"],
            "samples_missed": counts["overruns_total"],
            "mean_lateness_ms": 1000 * counts["lateness_seconds_sum"] / counts["samples_total"],
            "server_mb": served.megabytes,
        }


def counters(text: str) -> dict[str, float]:
    return {name: float(value) for name, value in re.findall(r'modmpc_(\w+)\{loop="reactor"\} (\S+)', text)}
