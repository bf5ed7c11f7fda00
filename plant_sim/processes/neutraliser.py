"""A buffered neutralisation tank. Its gain peaks mid-range, at more than ten times that at either end."""

from math import asinh

import numpy as np

from plant_sim.process import Array, Input, Output, Process

RESIDENCE_TIME = 100.0  # s
PROBE_LAG = 15.0  # s
BUFFER = 3.5  # the excess of reagent, in % of valve travel, that the buffer absorbs


def _rates(state: Array, drivers: Array) -> list[float]:
    excess, probe = state
    reagent, acid = drivers
    ph = 7.0 + asinh(excess / BUFFER)
    return [(reagent - acid - excess) / RESIDENCE_TIME, (ph - probe) / PROBE_LAG]


NEUTRALISER = Process(
    description="A pH tank whose gain changes more than tenfold",
    sample_time=10.0,
    outputs=(Output("pH", "pH", noise=0.02),),
    inputs=(Input("reagent", "%", 50.0, 0.0, 100.0),),
    measured=(),
    unmeasured=(Input("acid", "%", 50.0, 0.0, 100.0),),
    state=(0.0, 7.0),
    rates=_rates,
    measure=lambda state: np.array([state[1]]),
    dead_time=1,
)
