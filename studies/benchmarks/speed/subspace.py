"""Subspace identification beside SIPPY's, at the same order and window, on noisy steps of the 3×3 esterifier."""

from functools import partial
from time import perf_counter

import numpy as np
import scipy

from identification.dataset import Array, Dataset
from identification.subspace import Subspace
from identification.validation import Score, free_run
from plant_sim.processes.esterifier import ESTERIFIER
from server.reports.content import Table, figure
from studies.benchmarks.processes import peer
from studies.results import Progress
from studies.runs import record

ROWS, WINDOW, ORDER, WARM_UP = 3000, 20, len(ESTERIFIER.state), 200


def _test(seed: int) -> Dataset:
    random, drivers = np.random.default_rng([seed, 4]), np.tile(ESTERIFIER.nominal, (ROWS, 1))
    for column in range(len(ESTERIFIER.inputs)):
        drivers[:, column] += random.uniform(-2, 2, ROWS).repeat(random.integers(5, 40, size=ROWS))[:ROWS]
    return record(ESTERIFIER, drivers, 1.0, seed)


def _ours(data: Dataset, fresh: Dataset) -> tuple[float, Array]:
    began = perf_counter()
    model = Subspace(data, WINDOW).model(ORDER)
    return perf_counter() - began, free_run(model, fresh.values, model.regressors.depth)[WARM_UP - ROWS :]


def _sippy(method: str, data: Dataset, fresh: Dataset) -> tuple[float, Array]:
    identify, count, middle = (
        peer("sippy_unipi", "sippy-unipi").system_identification,
        len(data.signals.outputs),
        data.values.mean(axis=0),
    )
    outputs, inputs = np.split((data.values - middle).T, [count])
    began = perf_counter()
    found = identify(outputs, inputs, method, SS_f=WINDOW, SS_p=WINDOW, SS_fixed_order=ORDER)
    seconds = perf_counter() - began
    simulated = scipy.signal.dlsim((found.A, found.B, found.C, found.D, 1), (fresh.values - middle)[:, count:])[1]
    return seconds, simulated[WARM_UP:] + middle[:count]


def beside_sippy(seeds: int, progress: Progress) -> dict[str, dict[str, float]]:
    methods = {"modmpc": _ours, **{f"SIPPY {name}": partial(_sippy, name) for name in ("N4SID", "PARSIM-K")}}
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in methods}
    for seed in range(min(seeds, 5)):
        progress(f"subspace fit {seed + 1}")
        data, fresh = _test(seed), _test(seed + 1000)
        for name, method in methods.items():
            seconds, simulated = method(data, fresh)  # type: ignore[operator]
            found[name].append((1000 * seconds, float(Score(fresh.outputs[WARM_UP:], simulated).fit.mean())))
    return {
        name: dict(zip(("ms", "fit"), np.median(runs, axis=0).tolist(), strict=True)) for name, runs in found.items()
    }


def table(fits: dict[str, dict[str, float]]) -> Table:
    rows = [(name, figure(each["ms"]), f"{each['fit']:.2f}") for name, each in fits.items()]
    return Table(
        f"Subspace identification from {ROWS} rows", ("", "Median time, ms", "Free-run fit on a fresh test, %"), rows
    )
