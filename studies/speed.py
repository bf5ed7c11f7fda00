"""The cost of a step on the reactor beside do-mpc's, and the memory of a server with one loop."""

import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from controllers.controller import Controller
from controllers.three_dof import ThreeDofMpc
from controllers.vetting import identify
from identification import modelfile
from identification.options import FitOptions
from plant_sim.cstr import CSTR
from studies import cstr
from studies.client import Api
from studies.examples import example
from studies.peer import DoMpc
from studies.results import Progress, Results, StudyError, Table, figure
from studies.runs import close_loop, filtered

SERVED_SAMPLES = 3000
PATIENCE = 300.0  # seconds


def run(seeds: int, progress: Progress) -> Results:
    DoMpc(cstr.TUNING)  # a missing extra should show before the fit, not after it
    scenario = cstr.scenario()
    with threadpool_limits(1):
        model = identify(cstr.open_loop_test(0, 1.0), FitOptions(), progress).fit.model
        makers: dict[str, Callable[[], Controller]] = {
            "do-mpc": lambda: DoMpc(cstr.TUNING),
            "default": lambda: ThreeDofMpc(model, cstr.TUNING),
            "frozen": lambda: ThreeDofMpc(model, replace(cstr.TUNING, prediction="frozen")),
        }
        rounds = []
        for seed in range(seeds):  # in turns, so that a busy moment of the machine falls on all alike
            progress(f"timing round {seed + 1} of {seeds}")
            rounds.append({name: close_loop(CSTR, make(), scenario, 1.0, seed) for name, make in makers.items()})
    steps = {}
    for name in makers:
        milliseconds = 1000 * np.concatenate([runs[name].seconds for runs in rounds])
        errors = np.array([runs[name].outputs - filtered(scenario.setpoints, 10) for runs in rounds])
        steps[name] = {
            "median_ms": float(np.median(milliseconds)),
            "mean_ms": float(milliseconds.mean()),
            "p99_ms": float(np.percentile(milliseconds, 99)),
            "servo_ise": np.median(np.sum(errors[:, : cstr.SERVO_HOURS] ** 2, axis=1), axis=0).tolist(),
        }
    progress("measuring the server")
    memory = _server_megabytes(modelfile.dumps(model, {}))
    rows = [
        (
            name,
            figure(step["median_ms"], step["mean_ms"], step["p99_ms"]),
            figure(steps["do-mpc"]["median_ms"] / step["median_ms"]),
            figure(*step["servo_ise"]),
        )
        for name, step in steps.items()
    ]
    header = ("Controller", "Step, ms: median / mean / 99 %", "Times faster than do-mpc", "Servo ISE, CA / T")
    tables = [
        Table("One step on the noisy reactor, horizon 50, 20 moves", header, rows),
        Table(
            "A server with one loop",
            ("Samples in auto", "Largest resident memory, MB"),
            [(str(SERVED_SAMPLES), figure(memory))],
        ),
    ]
    return Results(tables, {"steps": steps, "server_mb": memory})


def _server_megabytes(model: str) -> float:
    import psutil

    plant_port, port = _free_port(), _free_port()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        config = example("cstr.toml").replace(":4840", f":{plant_port}").replace("port = 8000", f"port = {port}")
        (folder / "model.json").write_text(model, encoding="utf-8")
        (folder / "cstr.toml").write_text(
            config.replace("horizon =", 'model = "model.json"\nhorizon ='), encoding="utf-8"
        )
        for command in (f"plant cstr --noise 1 --port {plant_port}", "serve cstr.toml"):
            arguments = [sys.executable, "-m", "modmpc", *command.split()]
            process = stack.enter_context(
                subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.terminate)
        server, api = psutil.Process(process.pid), Api(f"http://127.0.0.1:{port}", "reactor")
        largest, first, deadline = 0, None, time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            time.sleep(0.1)
            largest = max(largest, server.memory_info().rss)
            if first is None:
                with suppress(OSError, StudyError):  # until both are up
                    first = api.call("PUT", "/mode", {"mode": "auto"})["sample"]
            elif api.call("GET")["sample"] > first + SERVED_SAMPLES:
                return largest / 1e6
    raise StudyError("the server did not reach its samples in time")


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
