"""The cost of a step on the reactor beside do-mpc's, and the memory of a server with one loop."""

from collections.abc import Callable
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
from plant_sim.cstr import CSTR, rates
from server.reports.content import Table, figure
from studies import cstr
from studies.benchmarks.peer import DoMpc
from studies.benchmarks.processes import reactor_in_auto, watch_memory
from studies.results import Progress, Results
from studies.runs import close_loop, filtered

SERVED_SAMPLES = 3000
MOVE_COSTS = (1e-6, 1e-3)  # next to none; do-mpc needs some to be well posed


def run(seeds: int, progress: Progress) -> Results:
    DoMpc(rates, CSTR, cstr.TUNING, MOVE_COSTS)  # a missing extra should show before the fit, not after it
    scenario = cstr.scenario()
    with threadpool_limits(1):
        model = identify(cstr.open_loop_test(0, 1.0), FitOptions(), progress).fit.model
        makers: dict[str, Callable[[], Controller]] = {
            "do-mpc": lambda: DoMpc(rates, CSTR, cstr.TUNING, MOVE_COSTS),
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
    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        reactor_in_auto(Path(folder), modelfile.dumps(model, {})) as served,
    ):
        memory = max(watch_memory(served, SERVED_SAMPLES))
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
    return Results(tables, {"steps": steps, "server_mb": memory}, title="Speed and memory")
