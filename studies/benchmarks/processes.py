"""The example reactor and its server as real processes, for the benchmarks."""

import asyncio
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from studies.client import Api, free_port
from studies.examples import example
from studies.results import StudyError


@dataclass(frozen=True)
class Served:
    api: Api
    process: Any  # psutil's
    endpoint: str

    @property
    def megabytes(self) -> float:
        return float(self.process.memory_info().rss / 1e6)


def peer(module: str, package: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # about its own optional parts
            return import_module(module)
    except ImportError:
        raise StudyError(f"this study needs the bench extra: pip install {package}") from None


def load_psutil() -> Any:
    return peer("psutil", "psutil")


def launch(folder: Path, command: str) -> "subprocess.Popen[bytes]":
    arguments = [sys.executable, "-m", "modmpc", *command.split()]
    return subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


@contextmanager
def reactor_in_auto(
    folder: Path, model: str, plant_flags: str = "", edits: dict[str, str] | None = None
) -> Iterator[Served]:
    """`edits` are replacements in the example's configuration."""
    psutil = load_psutil()
    plant_port, port = free_port(), free_port()
    config = example("cstr.toml")
    own = {":4840": f":{plant_port}", "port = 8000": f"port = {port}", "horizon =": 'model = "model.json"\nhorizon ='}
    for old, new in (own | (edits or {})).items():
        config = config.replace(old, new)
    (folder / "model.json").write_text(model, encoding="utf-8")
    (folder / "cstr.toml").write_text(config, encoding="utf-8")
    with ExitStack() as stack:
        for command in (f"plant cstr --noise 1 --port {plant_port} {plant_flags}", "serve cstr.toml"):
            process = stack.enter_context(launch(folder, command))
            stack.callback(process.terminate)
        api = Api(f"http://127.0.0.1:{port}", "reactor")
        with ThreadPoolExecutor(1) as thread:  # the caller's own thread may have an event loop
            thread.submit(asyncio.run, api.until(bool, "PUT", "/mode", {"mode": "auto"})).result()
        yield Served(api, psutil.Process(process.pid), f"opc.tcp://127.0.0.1:{plant_port}")


def watch_memory(served: Served, samples: int) -> list[float]:
    """The server's resident megabytes, twice a second, while it takes that many samples in `auto`."""
    end, sizes = served.api.call("GET")["sample"] + samples, [served.megabytes]
    while (status := served.api.call("GET"))["sample"] < end:
        if status["mode"] != "auto":
            raise StudyError(f"the loop left auto: {status['mode_reason']}")
        time.sleep(0.5)
        sizes.append(served.megabytes)
    return sizes
