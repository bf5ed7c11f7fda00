"""How one input moves one output, as the user types it. `docs/typed-models.md` describes the keys."""

from functools import reduce
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from identification.dataset import Array, IdentificationError
from identification.models.state_space import StateSpace
from identification.models.step_responses import SEEN
from server.config.fields import LONGEST, Duration, Number, Table, seconds, wrong

MOST_STEPS = 2000
Polynomial = Annotated[list[Number], Field(min_length=1, max_length=11)]
Lead = Annotated[float, Field(ge=-LONGEST, le=LONGEST), BeforeValidator(seconds)]  # negative for inverse response
Span = Annotated[Duration, Field(gt=0)]


class Transfer(Table):
    """gain · Π(lead·s + 1) / Π(lag·s + 1), numerator / denominator by falling powers of s, or a table of steps.

    Each may have a dead time. `integrating` divides the first two by s, and lets a table go on at its last slope.
    """

    gain: Number | None = None
    lags: Annotated[list[Span], Field(max_length=10)] = []
    leads: Annotated[list[Lead], Field(max_length=10)] = []
    numerator: Polynomial | None = None
    denominator: Polynomial | None = None
    steps: Annotated[list[Number], Field(min_length=2, max_length=MOST_STEPS)] | None = None
    every: Span | None = None
    dead_time: Duration = 0.0
    integrating: bool = False

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if (self.numerator is None) != (self.denominator is None):
            raise wrong("numerator", "goes with denominator")
        forms = sum(form is not None for form in (self.gain, self.numerator, self.steps))
        if forms != 1 or (self.gain is None and (self.lags or self.leads)):
            raise wrong("gain", "give gain, with lags and leads, or else numerator and denominator, or else steps")
        if (self.steps is None) != (self.every is None):
            raise wrong("every", "goes with steps, and is the time between them")
        if self.steps and self.steps[0]:
            raise wrong("steps", "must start with 0, the change at the moment of the step")
        return self

    @property
    def integrates(self) -> bool:
        return self.integrating or bool(
            self.denominator and self.numerator and self.numerator[-1] and not self.denominator[-1]
        )

    def table(self, sample_time: float) -> Array:
        """The steps at the loop's samples, from the first."""
        assert self.steps and self.every
        places = (np.arange(1, SEEN + 1) * sample_time - self.dead_time) / self.every
        beyond = np.maximum(places - len(self.steps) + 1, 0)
        if not beyond[-2]:
            raise IdentificationError("its steps last too long for this sample time")
        ramp = beyond * (self.steps[-1] - self.steps[-2]) * self.integrating
        return np.interp(places, np.arange(len(self.steps)), self.steps) + ramp

    def system(self, driver: int, sample_time: float, time_unit: float) -> StateSpace:
        if self.numerator and self.denominator:
            given = (np.trim_zeros(np.array(part), "f") for part in (self.numerator, self.denominator))
            above, below = (part * (time_unit / sample_time) ** np.arange(len(part))[::-1] for part in given)
        else:
            above, below = (
                reduce(np.polymul, ([tau / sample_time, 1.0] for tau in taus if tau), np.array([first]))
                for taus, first in ((self.leads, self.gain), (self.lags, 1.0))
            )
        if self.integrating:
            below = np.polymul(below, [time_unit / sample_time, 0.0])
        if not len(below) or len(above) > len(below):
            raise IdentificationError("it has more zeros than poles")
        if (np.roots(below[:-1] if self.integrates else below).real >= 0).any():
            raise IdentificationError("it is unstable, or integrates twice")
        return StateSpace.transfer(driver, above, below, self.dead_time / sample_time)
