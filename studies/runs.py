"""Running a simulated process, in open loop or under a controller, without a server between them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from time import perf_counter
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from controllers.controller import Controller, Sample
from identification.dataset import Array, Dataset, Signals
from plant_sim.process import Process, Simulator
from studies.results import Progress

Case = TypeVar("Case")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True, eq=False)
class Scenario:
    """For each sample, the set-points, and the process's drivers, whose inputs the controller replaces."""

    setpoints: Array
    drivers: Array


@dataclass(frozen=True, eq=False)
class Run:
    outputs: Array  # (samples, outputs) without the measurement noise
    inputs: Array
    seconds: Array  # each step's computing time
    failures: int


def record(process: Process, drivers: Array, noise: float, seed: int) -> Dataset:
    """What a historian would log of an open-loop test."""
    simulator = Simulator(process, noise, seed)
    logged = len(process.inputs) + len(process.measured)
    rows = []
    for row in drivers:
        rows.append(np.concatenate([simulator.read(), row[:logged]]))
        simulator.step(row)
    outputs, inputs, measured = (
        tuple(variable.name for variable in group) for group in (process.outputs, process.inputs, process.measured)
    )
    return Dataset(Signals(outputs, inputs, measured, process.sample_time), np.array(rows))


def close_loop(process: Process, controller: Controller, scenario: Scenario, noise: float, seed: int) -> Run:
    """The controller sees the measurements and the present set-points, and nothing else."""
    simulator = Simulator(process, noise, seed)
    count = len(process.inputs)
    move = process.nominal[:count]
    outputs, inputs, seconds, failures = [], [], [], 0
    for setpoints, drivers in zip(scenario.setpoints, scenario.drivers, strict=True):
        sample = Sample(simulator.read(), move, drivers[count : count + len(process.measured)], setpoints[None])
        start = perf_counter()
        decision = controller.step(sample)
        seconds.append(perf_counter() - start)
        move = decision.move
        failures += decision.failure is not None
        outputs.append(simulator.exact)
        inputs.append(move)
        simulator.step(np.concatenate([move, drivers[count:]]))
    return Run(np.array(outputs), np.array(inputs), np.array(seconds), failures)


def filtered(setpoints: Array, tau: float, dead_time: int = 0) -> Array:
    """The response that was asked for: a lag of `tau` samples after the plant's dead time."""
    pole = np.exp(-1 / tau)
    reference = [setpoints[0]] * (dead_time + 1)
    for setpoint in setpoints:
        reference.append(pole * reference[-1] + (1 - pole) * setpoint)
    return np.array(reference[: len(setpoints)])


def in_parallel(run: Callable[[Case], Outcome], cases: Sequence[Case], progress: Progress) -> list[Outcome]:
    outcomes: list[Outcome] = []
    progress(f"0 of {len(cases)} runs")
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_one_thread) as pool:
        for outcome in pool.map(run, cases):
            outcomes.append(outcome)
            progress(f"{len(outcomes)} of {len(cases)} runs")
    return outcomes


def _one_thread() -> None:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be limited)

    threadpool_limits(1)
