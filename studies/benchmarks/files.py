"""The time and the memory that `modmpc import` takes."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from db.files import writing
from db.files.textfile import write_text
from server.reports.content import Table, figure
from studies.benchmarks.processes import load_psutil
from studies.examples import example
from studies.results import Progress, Results, StudyError

SIZES = (100_000, 1_000_000)  # rows


def run(progress: Progress) -> Results:
    found = []
    for rows in SIZES:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            progress(f"importing {rows} rows")
            config, data = Path(folder, "cstr.toml"), Path(folder, "data.csv")
            write_text(config, example("cstr.toml").replace('sample_time = "1 h"', 'sample_time = "10 s"'))
            values = np.random.default_rng(0).normal([8.5, 311, 298, 1, 298], 0.1, (rows, 5)).round(4)
            write_text(
                data, writing.table(["CA", "T", "Tj", "F", "Tf"], 1.7e9 + 10.0 * np.arange(rows), values, "local")
            )
            (seconds, megabytes), (again, _) = _timed(config, data), _timed(config, data)
            found.append({"rows": rows, "seconds": seconds, "megabytes": megabytes, "seconds_again": again})
    table = Table(
        "Importing five tags with dates into SQLite",
        ("Rows", "Time, s", "Peak memory, MB", "Time to import it again, s"),
        [tuple(map(figure, each.values())) for each in found],
    )
    return Results([table], {"imports": found}, title="Importing")


def _timed(config: Path, data: Path) -> tuple[float, float]:
    psutil, start, peak = load_psutil(), time.monotonic(), 0.0
    command = [sys.executable, "-m", "modmpc", "import", str(config), str(data)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss / 1e6)
            time.sleep(0.02)
        if process.returncode:
            raise StudyError("the import failed")
    return time.monotonic() - start, peak
