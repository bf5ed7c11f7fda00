"""The time and the memory of a large unit's decision: 20 inputs, 40 outputs and a horizon of 100."""

import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from identification import modelfile
from plant_sim.process import Input, Output
from plant_sim.processes.transfers import TransferProcess
from server.config.bank import read_bank
from server.config.fields import parse
from server.config.schema import LoopConfig
from server.offline.run import Script
from server.reports.content import Table
from studies.benchmarks.processes import load_psutil
from studies.industrial.loops import control
from studies.results import Progress, Results

INPUTS, OUTPUTS, SETPOINTS, HORIZON = 20, 40, 10, 100
SAMPLES, UPSET_EVERY = 600, 150


def run(progress: Progress) -> Results:
    """Every pair has its own gain, lag and dead time. Every output has limits, and upsets drive many into them."""
    process, random = load_psutil().Process(), np.random.default_rng(0)
    shape = OUTPUTS, INPUTS
    gains = 0.4 * random.standard_normal(shape) + 2 * np.eye(*shape)
    entries = np.stack([gains, random.uniform(3, 20, shape), random.uniform(0, 15, shape)], axis=2)
    outputs, inputs = [f"y{i}" for i in range(OUTPUTS)], [f"u{j}" for j in range(INPUTS)]
    plant = TransferProcess.of(
        "", 1.0, tuple(Output(y, "", 0.01) for y in outputs), tuple(Input(u, "", 0, -9, 9) for u in inputs), (), entries
    )
    cv: dict[str, Any] = {
        y: {"node": f"ns=2;s={y}", "min": -1, "max": 1, "rank": 1 + i % 4, "setpoint": 0 if i < SETPOINTS else "none"}
        for i, y in enumerate(outputs)
    }
    mv = {u: {"node": f"ns=2;s={u}", "min": -1, "max": 1, "max_move": 0.05, "cost": random.normal()} for u in inputs}
    config = parse(
        LoopConfig, {"endpoint": "opc.tcp://127.0.0.1:4840", "sample_time": 1, "horizon": HORIZON, "cv": cv, "mv": mv}
    )
    transfer = {
        y: {
            u: {"gain": gain, "lags": [lag], "dead_time": delay}
            for u, (gain, lag, delay) in zip(inputs, row, strict=True)
        }
        for y, row in zip(outputs, entries.tolist(), strict=True)
    }
    with threadpool_limits(1):
        progress("reading the model")
        began = time.perf_counter()
        model = modelfile.loads(
            modelfile.dumps(read_bank({"outputs": outputs, "inputs": inputs, "transfer": transfer}, config), {})
        )[0]
        figures = {"seconds_to_read_the_model": time.perf_counter() - began}
        progress("controlling")
        upsets = 0.6 * random.standard_normal((SAMPLES // UPSET_EVERY, OUTPUTS)).repeat(UPSET_EVERY, axis=0)
        setpoints = np.tile(np.where(np.arange(OUTPUTS) < SETPOINTS, 0, np.nan), (SAMPLES, 1))
        sizes: list[int] = []
        found = control(
            plant,
            config,
            model,
            Script(setpoints, np.empty((SAMPLES, 0)), upsets),
            lambda sample, _: sizes.append(process.memory_info().rss) or sample,  # type: ignore[func-returns-value]
            noise=1.0,
        )
    milliseconds = 1000 * found.seconds
    figures |= {
        "median_ms": float(np.median(milliseconds)),
        "99th_percentile_ms": float(np.quantile(milliseconds, 0.99)),
        "slowest_ms": float(milliseconds.max()),
        "megabytes": max(sizes) / 1e6,
        "failures": found.failures,
        "outputs_at_a_limit": float(np.mean(np.sum(np.abs(found.outputs) > 0.95, axis=1))),
    }
    table = Table.of("20 inputs and 40 outputs", figures)
    return Results([table], figures, title="A large unit")
