"""A made-up linear reactor with three coupled loops. It stands in for Kuntz and Rawlings's plant."""

import numpy as np

from plant_sim.process import Array, Input, Output, Process

# Rows are the outputs, and columns the inputs and then the feed's water.
GAINS = np.array([[0.80, -0.45, -0.60, -0.5], [0.25, -0.30, 1.00, -0.2], [-0.40, 1.10, -0.50, 0.3]])
VALVE_LAGS = np.array([60.0, 20.0, 40.0, 30.0])  # s
VESSEL_LAGS = np.array([180.0, 90.0, 130.0])  # s
REST = np.array([270.0, 40.0, 25.0])
NOMINAL = np.array([310.0, 30.0, 42.0, 2.0])


def _rates(state: Array, drivers: Array) -> list[float]:
    delivered, outputs = state[:4], state[4:]
    return [*((drivers - NOMINAL - delivered) / VALVE_LAGS), *((GAINS @ delivered - outputs) / VESSEL_LAGS)]


ESTERIFIER = Process(
    description="A linear reactor with three coupled loops",
    sample_time=10.0,
    outputs=(Output("T", "°C", noise=0.05), Output("rate", "t/h", noise=0.05), Output("excess", "%", noise=0.05)),
    inputs=(
        Input("oil", "°C", 310.0, 280.0, 340.0),
        Input("methanol", "t/h", 30.0, 10.0, 50.0),
        Input("slurry", "t/h", 42.0, 20.0, 60.0),
    ),
    measured=(),
    unmeasured=(Input("water", "%", 2.0, 0.0, 10.0),),
    state=(0.0,) * 7,
    rates=_rates,
    measure=lambda state: REST + state[4:],
)
