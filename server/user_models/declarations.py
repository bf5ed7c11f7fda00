"""The names and numbers at the top of a model file. `docs/user-models.md` explains them."""

from collections.abc import Mapping
from math import inf
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from identification.user.traced import TIME
from server.config.fields import Positive, Table, parse, unknown, wrong
from server.user_models.lines import POSITION, SLOPES

MOST_STATES = 1000
End = Annotated[float, Field(allow_inf_nan=True)] | None


def _argument(name: str) -> str:
    if not name.isidentifier() or len(name) > 64:
        raise ValueError("must be a name that a Python function could take as an argument")
    if name in (TIME, POSITION):
        raise ValueError(f"{TIME} is the time and {POSITION} the position; choose another name")
    return name


Name = Annotated[str, AfterValidator(_argument)]


class Grid(Table):
    length: Positive
    cells: Annotated[int, Field(ge=3, le=MOST_STATES)]


class Declarations(Table):
    time_unit: Literal["ms", "s", "min", "h", "d"]
    sample_time: Positive | None = None
    states: dict[Name, float] = {}
    profiles: dict[Name, float | list[float]] = {}
    grid: Grid | None = None
    inputs: Annotated[dict[Name, float], Field(min_length=1)]
    disturbances: dict[Name, float] = {}
    parameters: dict[Name, float] = {}
    ranges: dict[str, Annotated[list[End], Field(min_length=2, max_length=2)]] = {}
    noise: dict[str, Annotated[float, Field(ge=0)]] = {}
    units: dict[str, str] = {}
    start_at_rest: bool = False

    @classmethod
    def of(cls, namespace: Mapping[str, Any]) -> "Declarations":
        return parse(cls, {key: _plain(namespace[key]) for key in cls.model_fields if key in namespace})

    @property
    def starts(self) -> dict[str, tuple[float, ...]]:
        cells = self.grid.cells if self.grid else 0
        profiles = {name: tuple(np.broadcast_to(given, cells).tolist()) for name, given in self.profiles.items()}
        return {name: (value,) for name, value in self.states.items()} | profiles

    @property
    def ends(self) -> dict[str, tuple[float, float]]:
        return {
            name: (-inf if low is None else low, inf if high is None else high)
            for name, (low, high) in self.ranges.items()
        }

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.states and not self.profiles:
            raise wrong("states", "is required, unless there are profiles")
        if self.profiles and self.grid is None:
            raise wrong("grid", "is required with profiles")
        for name, given in self.profiles.items():
            if self.grid and isinstance(given, list) and len(given) != self.grid.cells:
                raise wrong(f"profiles.{name}", f"has {len(given)} values, and the grid {self.grid.cells} cells")
        constants = self.inputs | self.disturbances | self.parameters
        names = [*self.states, *self.profiles, *self.inputs, *self.disturbances, *self.parameters]
        for name in names:
            if names.count(name) > 1 or any(name == profile + ending for profile in self.profiles for ending in SLOPES):
                raise ValueError(f"{name} is named twice")
        if (count := sum(map(len, self.starts.values()))) > MOST_STATES:
            raise ValueError(f"it has {count} states, and the most is {MOST_STATES}")
        for name, (low, high) in self.ends.items():
            if name not in names:
                raise wrong(f"ranges.{name}", unknown("state, input or parameter", name, names))
            if not all(low <= value <= high for value in self.starts.get(name) or [constants[name]]):
                raise wrong(f"ranges.{name}", "give the low end and then the high end, with the value between them")
        return self


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
