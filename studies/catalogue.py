"""Simulated plants by name: those that are built in, and any model file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from db.files.textfile import FileError, read_text
from identification.dataset import Array, Indices
from identification.user.traced import TIME, ModelFault
from plant_sim.catalogue import PROCESSES
from plant_sim.process import Input, Output, Process
from server.config.fields import unknown
from server.config.schema import is_user_model
from server.errors import Invalid
from server.user_models.loading import read_equations
from studies.examples import example

if TYPE_CHECKING:
    from identification.user.dynamics import Dynamics
    from identification.user.equations import Equations

EXAMPLES = ("batch", "bioreactor", "jacketed", "reversible", "tubular")
FARTHEST = 1e30  # what a Float tag can hold


@dataclass(frozen=True, kw_only=True)
class FileProcess(Process):
    """Its state is the model's whole point, since an output may depend on the inputs and on the time."""

    dynamics: "Dynamics"
    places: Indices

    def advance(self, state: Array, drivers: Array) -> Array:
        return self.dynamics.path(state, self.places, drivers[None]).ends[0]


def process_named(name: str, sample_time: float | None = None) -> Process:
    """`sample_time` serves for a file, in place of its own."""
    if name in PROCESSES:
        return PROCESSES[name]
    if name not in EXAMPLES and not is_user_model(name):
        raise Invalid(unknown("plant", name, [*PROCESSES, *EXAMPLES, "FILE.py"]))
    try:
        file, text = (f"{name}.py", example(f"{name}.py")) if name in EXAMPLES else (name, read_text(Path(name)))
        return process_of(read_equations(file, text), sample_time)
    except (FileError, ModelFault) as error:
        raise Invalid(str(error)) from None


def process_of(equations: "Equations", sample_time: float | None) -> Process:
    """Its parameters are its unmeasured disturbances. One that reads the time shows it as an output."""
    from identification.user.dynamics import Dynamics
    from identification.user.equations import Call
    from identification.user.survey import starting_point

    traced = equations.traced
    every = sample_time or traced.sample_time
    if every is None:
        raise Invalid(f"{traced.file} needs a sample_time to run as a plant")
    dynamics, rates = Dynamics(equations, every, np.arange(len(traced.outputs))), Call(equations.rates)

    def drivers(values: Mapping[str, float]) -> tuple[Input, ...]:
        found = []
        for name, value in values.items():
            low, high = np.clip(traced.ranges.get(name, (-np.inf, np.inf)), -FARTHEST, FARTHEST).tolist()
            found.append(Input(name, traced.units.get(name, ""), value, low, high))
        return tuple(found)

    outputs = [Output(name, traced.units.get(name, ""), traced.noise.get(name, 0.0)) for name in traced.outputs]
    outputs += [Output(TIME, "the model's time", 0.0)] * equations.reads_time
    return FileProcess(
        traced.description,
        every,
        tuple(outputs),
        drivers(traced.inputs),
        drivers(traced.disturbances),
        drivers(traced.parameters),
        state=tuple(starting_point(equations, every)),
        rates=lambda point, held: rates(np.concatenate([point[: equations.states], held, point[-1:]])).tolist(),
        measure=lambda point: np.append(dynamics.outputs(point), point[-1] / traced.time_unit)[: len(outputs)],
        dynamics=dynamics,
        places=equations.states + np.arange(len(traced.constants)),
    )
