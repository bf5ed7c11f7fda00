"""What a user may ask of a test, and the signal that comes of it."""

from math import ceil, inf
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from controllers.nonlinear.estimate import Optimality
from controllers.tuning import MAX_MOVES
from identification.dataset import Array, IdentificationError
from identification.excitation import sequences
from identification.excitation.multisine import Multisine, spread_evenly
from identification.transforms import Scales
from server.commands.schedule import Timed
from server.config.fields import Duration, Number, Positive, Serial, printable, unknown, wrong
from server.config.schema import LoopConfig
from server.errors import Invalid
from server.runtime.experiment import Signal

LONGEST_TEST = 50_000  # samples
Period = Annotated[Duration, Field(gt=0)]
Range = Annotated[list[Number], Field(min_length=2, max_length=2)]
BAND = {"tau_low", "tau_high", "alpha", "beta"}
KEYS = {  # those that only some kinds take, and which of them they need
    "multisine": (BAND | {"low_ratio", "high_ratio", "direction", "gamma"}, ("tau_low", "tau_high")),
    "prbs": (BAND, ("tau_low", "tau_high")),
    "steps": ({"tau_low", "tau_high", "duration"}, ("tau_low", "tau_high")),
    "pulses": ({"pulse", "rest", "fraction"}, ("pulse",)),
    "optimal": ({"duration", "criterion", "parameters", "precision", "horizon"}, ("duration",)),
}


class TestRequest(Timed):
    """A test moves either inputs, in `monitor`, or set-points, in `auto`."""

    kind: Literal["multisine", "prbs", "steps", "pulses", "optimal"] = "multisine"
    amplitudes: dict[str, Positive] = {}
    ranges: dict[str, Range] = {}
    abort_outside: dict[str, Range] = {}
    cycles: Annotated[int, Field(ge=1, le=100)] | None = None
    seed: Serial = Multisine.seed
    tau_low: Period | None = None
    tau_high: Period | None = None
    alpha: Annotated[float, Field(gt=0, le=100)] = Multisine.alpha
    beta: Annotated[float, Field(gt=0, le=100)] = Multisine.beta
    low_ratio: Annotated[float, Field(ge=0.001, le=10)] = Multisine.low_ratio
    high_ratio: Annotated[float, Field(ge=0, le=10)] = Multisine.high_ratio
    direction: dict[str, Number] | None = None
    gamma: Annotated[float, Field(gt=0, le=1e6)] = Multisine.gamma
    duration: Period | None = None
    pulse: Period | None = None
    rest: Duration | None = None
    fraction: Annotated[int, Field(ge=0, le=100)] = 0
    criterion: Optimality = "D"
    parameters: Annotated[list[str], Field(min_length=1, max_length=100)] | None = None
    precision: Annotated[float, Field(gt=0, le=1)] | None = None
    horizon: Annotated[int, Field(ge=1, le=MAX_MOVES)] | None = None

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if self.kind == "optimal":
            for key in sorted(self.model_fields_set & {"amplitudes", "cycles", "seed"}):
                raise wrong(key, "has no meaning for the kind optimal")
        elif bool(self.amplitudes) == bool(self.ranges):
            raise wrong("amplitudes", "give amplitudes or ranges, for at least one variable")
        own, needed = KEYS[self.kind]
        for key in needed:
            if getattr(self, key) is None:
                raise wrong(key, "is required")
        for key in sorted(self.model_fields_set - own):
            if any(key in keys for keys, _ in KEYS.values()):
                raise wrong(key, f"has no meaning for the kind {self.kind}")
        if (self.tau_low or 0) > (self.tau_high or 0):
            raise wrong("tau_low", "must be above 0, and no longer than tau_high")
        for group in ("ranges", "abort_outside"):
            for name, (low, high) in getattr(self, group).items():
                if low >= high:
                    raise wrong(f"{group}.{printable(name)}", "give the low end and then the high end")
        return self

    @property
    def size_key(self) -> str:
        return "amplitudes" if self.amplitudes else "ranges"

    @property
    def aborts(self) -> dict[str, tuple[float, float]]:
        return {name: (low, high) for name, (low, high) in self.abort_outside.items()}

    def document(self) -> dict[str, Any]:
        others = {key for keys, _ in KEYS.values() for key in keys} - KEYS[self.kind][0]
        given = self.model_dump(by_alias=True, exclude_none=True, exclude=others)
        if self.kind == "optimal":
            return {key: value for key, value in given.items() if value != {} and key != "seed"}
        usual = {"cycles": Multisine.cycles if self.kind == "multisine" else 1}
        return usual | {key: value for key, value in given.items() if value != {}}

    def signal(self, config: LoopConfig) -> Signal:
        sizes = self.amplitudes or {name: (high - low) / 2 for name, (low, high) in self.ranges.items()}
        on_setpoints = next(iter(sizes)) in config.cv
        for key, names, known, what in (
            (self.size_key, sizes, config.cv if on_setpoints else config.mv, "cv" if on_setpoints else "input"),
            ("direction", self.direction, sizes, "variable"),
            ("abort_outside", self.abort_outside, config.cv, "output"),
        ):
            for name in names or ():
                if name not in known:
                    raise Invalid(unknown(f"{what} in this test", name, known), f"{key}.{printable(name)}")
        scales = Scales(config.transforms, list(self.ranges))
        ends = scales.forward(np.array(list(self.ranges.values())).reshape(-1, 2).T)
        for name in np.array(list(self.ranges))[np.isinf(ends).any(axis=0)]:
            raise Invalid("must lie where the variable's transform is defined", f"ranges.{name}")
        try:
            shape = self._multisine(config, sizes) if self.kind == "multisine" else self._steps(config, len(sizes))
        except IdentificationError as error:
            raise Invalid.parse(error) from None
        if not self.ranges:
            values = shape * list(sizes.values())
        elif self.kind == "multisine":
            values = scales.back(spread_evenly(shape, *ends))
        else:
            values = scales.back(ends[0] + (ends[1] - ends[0]) * (shape + 1) / 2)
        return Signal(tuple(sizes), values, bool(self.ranges), on_setpoints, self.kind == "multisine", self.aborts)

    def _multisine(self, config: LoopConfig, sizes: dict[str, float]) -> Array:
        design = Multisine(
            tuple(sizes.values()),
            (self.tau_low or 0) / config.sample_time,
            (self.tau_high or 0) / config.sample_time,
            self.cycles or Multisine.cycles,
            direction=None if self.direction is None else tuple(self.direction.get(name, 0.0) for name in sizes),
            max_moves=tuple((name in config.mv and config.mv[name].max_move) or inf for name in sizes),
            **self.model_dump(include={"alpha", "beta", "low_ratio", "high_ratio", "gamma", "seed"}),
        )
        check_length(design.cycles * design.period)
        return design.signal() / design.amplitudes

    def _steps(self, config: LoopConfig, variables: int) -> Array:
        def samples(seconds: float | None) -> int:
            return ceil((seconds or 0) / config.sample_time - 1e-9)

        cycles, low, high = self.cycles or 1, self.tau_low or 0.0, self.tau_high or 0.0
        if self.kind == "pulses":
            design = np.tile(sequences.factorial(variables, self.fraction, self.seed), (cycles, 1))
            length, rest = max(samples(self.pulse), 1), samples(self.pulse if self.rest is None else self.rest)
            check_length(len(design) * (length + rest))
            return sequences.pulses(design, length, rest)
        if self.kind == "prbs":  # Rivera's guidelines
            clock = max(int(min(2.8 * low / self.alpha / config.sample_time, LONGEST_TEST)), 1)
            bits = sequences.prbs_bits(variables, 2 * np.pi * self.beta * samples(high) / clock)
            check_length(cycles * (2**bits - 1) * clock)
            return np.tile(sequences.prbs(variables, bits, clock, self.seed), (cycles, 1))
        length = cycles * max(samples(self.duration or 60 * high), 1)
        check_length(length)
        shortest, longest = (min(max(samples(hold), 1), length) for hold in (low / 2, 4 * high))
        return sequences.random_steps(variables, length, shortest, longest, self.seed)


def check_length(samples: int, key: str = "cycles") -> None:
    if samples > LONGEST_TEST:
        raise Invalid(f"{samples} samples are more than the {LONGEST_TEST} allowed", key)
