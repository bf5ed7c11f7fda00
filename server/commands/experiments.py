"""Designing, starting and cancelling open-loop tests."""

import asyncio
from math import inf
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from identification.dataset import IdentificationError
from identification.multisine import Multisine, spread_evenly
from identification.transforms import Scales
from server.commands.schedule import Timed
from server.config.fields import Duration, Number, Positive, Serial, printable, unknown, wrong
from server.config.schema import LoopConfig
from server.errors import Conflict, Invalid, Missing
from server.runtime.experiment import Experiment, Signal
from server.runtime.loop import Loop, announce

LONGEST_TEST = 50_000  # samples


class TestRequest(Timed):
    """A zippered multisine around the inputs' present values. With `direction` it is the modified design."""

    kind: Literal["multisine"] = "multisine"
    amplitudes: dict[str, Positive] = {}
    ranges: dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]] = {}
    tau_low: Annotated[Duration, Field(gt=0)]
    tau_high: Annotated[Duration, Field(gt=0)]
    cycles: Annotated[int, Field(ge=1, le=100)] = Multisine.cycles
    alpha: Annotated[float, Field(gt=0, le=100)] = Multisine.alpha
    beta: Annotated[float, Field(gt=0, le=100)] = Multisine.beta
    low_ratio: Annotated[float, Field(ge=0.001, le=10)] = Multisine.low_ratio
    high_ratio: Annotated[float, Field(ge=0, le=10)] = Multisine.high_ratio
    direction: dict[str, Number] | None = None
    gamma: Annotated[float, Field(gt=0, le=1e6)] = Multisine.gamma
    seed: Serial = Multisine.seed

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if bool(self.amplitudes) == bool(self.ranges):
            raise wrong("amplitudes", "give amplitudes or ranges, for at least one variable")
        return self

    @property
    def size_key(self) -> str:
        return "ranges" if self.ranges else "amplitudes"

    def signal(self, config: LoopConfig) -> Signal:
        amplitudes = self.amplitudes or {name: abs(high - low) / 2 for name, (low, high) in self.ranges.items()}
        for key, names, known in ((self.size_key, amplitudes, config.mv), ("direction", self.direction, amplitudes)):
            for name in names or ():
                if name not in known:
                    raise Invalid(unknown("input in this test", name, known), f"{key}.{printable(name)}")
        scales = Scales(config.transforms, list(self.ranges))
        ends = scales.forward(np.array(list(self.ranges.values())).reshape(-1, 2).T)
        for name, (low, high) in zip(self.ranges, ends.T, strict=True):
            if not -inf < low < high < inf:
                raise Invalid(
                    "give the low end and then the high end, where its transform is defined", f"ranges.{name}"
                )
        try:
            design = Multisine(
                tuple(amplitudes.values()),
                self.tau_low / config.sample_time,
                self.tau_high / config.sample_time,
                direction=None if self.direction is None else tuple(self.direction.get(n, 0.0) for n in amplitudes),
                max_moves=tuple(config.mv[name].max_move or inf for name in amplitudes),
                **self.model_dump(include={"cycles", "alpha", "beta", "low_ratio", "high_ratio", "gamma", "seed"}),
            )
        except IdentificationError as error:
            raise Invalid.parse(error) from None
        if design.cycles * design.period > LONGEST_TEST:
            raise Invalid(f"{design.cycles * design.period} samples are more than the {LONGEST_TEST} allowed", "cycles")
        if self.ranges:
            return Signal(tuple(amplitudes), scales.back(spread_evenly(design.signal(), *ends)), absolute=True)
        return Signal(tuple(amplitudes), design.signal())


async def design(loop: Loop, request: TestRequest) -> Signal:
    return await asyncio.to_thread(request.signal, loop.config)


async def start_test(loop: Loop, request: TestRequest) -> int:
    signal = await design(loop, request)
    async with loop.commanding:
        if loop.mode == "auto":
            raise Conflict("an open-loop test needs the loop in monitor")
        if loop.experiment is not None:
            raise Conflict(f"test {loop.experiment.id} is already {loop.experiment.state}")
        stops, start = loop.stops, request.due(loop)
        readings = await loop.ready_to_move()
        if objection := signal.objection(loop.config, readings.values):
            raise Invalid(objection[1], f"{request.size_key}.{objection[0]}")
        document, length = request.model_dump(by_alias=True, exclude_none=True), len(signal.deviations)
        event = loop.event("experiment", f"a test of {length} samples was scheduled", old=None, new=document)
        number = await loop.query(loop.store.add_experiment, document, length, event)
        announce(event)
        loop.experiment = Experiment(number, signal, start)
        if loop.stops != stops:
            loop.end_experiment("the mode was set meanwhile")
        return number


def cancel_test(loop: Loop, number: int | None) -> int:
    """A running test first returns the inputs to where it found them."""
    experiment = loop.experiment
    if experiment is None or number not in (None, experiment.id):
        raise Missing("no such test is scheduled or running")
    if experiment.state == "running":
        experiment.reason = experiment.reason or "cancelled"
        loop.report("experiment", f"test {experiment.id} is cancelled", id=experiment.id, old="running", new="aborted")
    else:
        loop.end_experiment("cancelled")
    return experiment.id
