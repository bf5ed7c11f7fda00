"""What a model file says, as plain data: its names, and its functions as a list of arithmetic operations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

TIME = "t"


class ModelFault(Exception):
    """A user's model raised, or gave no finite answer. The message names its file, and the line if there is one."""

    @classmethod
    def at(cls, file: str, line: int | None, what: str) -> "ModelFault":
        return cls(f"{file}{f', line {line}' if line else ''}: {what}")


class Node(NamedTuple):
    """One operation on earlier nodes, named as in numpy.

    A `constant` has its `value`, and a `variable` its place in the point. A `fault` stands for the result of a branch
    that gives none, and its `value` says why.
    """

    operation: str
    arguments: tuple[int, ...] = ()
    value: float | str = 0.0
    line: int | None = None


@dataclass(frozen=True, eq=False)
class Traced:
    """A *point* lists the states, then the constants, then the time in seconds. For `cost` the outputs follow."""

    file: str
    description: str
    time_unit: float  # seconds
    sample_time: float | None  # seconds, as a simulated plant
    states: Mapping[str, tuple[float, ...]]  # at the start: one value, or a profile
    inputs: Mapping[str, float]
    disturbances: Mapping[str, float]
    parameters: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]
    noise: Mapping[str, float]
    units: Mapping[str, str]
    start_at_rest: bool
    nodes: tuple[Node, ...]
    rates: tuple[int, ...]  # this and the rest are nodes
    outputs: Mapping[str, int]
    nominal: tuple[int, ...]  # each input, as a function of time
    cost: int | None

    @property
    def constants(self) -> dict[str, float]:
        """What is held during a sample."""
        return {**self.inputs, **self.disturbances, **self.parameters}

    @property
    def places(self) -> dict[str, slice]:
        """Of each name, in a point."""
        sizes = {name: len(values) for name, values in self.states.items()} | dict.fromkeys([*self.constants, TIME], 1)
        places, start = {}, 0
        for name, size in sizes.items():
            places[name], start = slice(start, start + size), start + size
        return places

    @property
    def start(self) -> list[float]:
        return [*(value for values in self.states.values() for value in values), *self.constants.values(), 0.0]
