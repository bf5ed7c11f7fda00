"""A steam-heated exchanger with a pipe after it: nearly linear, of second order, with dead time."""

import numpy as np

from plant_sim.process import Array, Input, Output, Process

WALL_LAG = 20.0  # s
RESIDENCE_TIME = 45.0  # s, at the nominal flow
RISE = 40.0  # K, with the valve half open at the nominal flow
VALVE_EXPONENT = 1.05


def _rates(state: Array, drivers: Array) -> list[float]:
    duty, outlet = state
    steam, inlet, flow = drivers
    return [
        (RISE * (steam / 50.0) ** VALVE_EXPONENT - duty) / WALL_LAG,
        (duty + flow / 100.0 * (inlet - outlet)) / RESIDENCE_TIME,
    ]


EXCHANGER = Process(
    description="A nearly linear heat exchanger with dead time",
    sample_time=5.0,
    outputs=(Output("outlet", "°C", noise=0.2),),
    inputs=(Input("steam", "%", 50.0, 0.0, 100.0),),
    measured=(Input("inlet", "°C", 20.0, 0.0, 60.0, wander=2.0),),
    unmeasured=(Input("flow", "%", 100.0, 20.0, 200.0),),
    state=(RISE, 20.0 + RISE),
    rates=_rates,
    measure=lambda state: np.array([state[1]]),
    dead_time=4,
)
