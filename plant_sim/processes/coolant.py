"""The reactor of Vargan et al., "Predictive control of a chemical reactor using multiple linear models", section 2.

Their Table 1 is rounded. The values here are per minute, over 60, and give the steady states of their Table 2.
"""

from math import exp
from typing import Any

from plant_sim.process import Input, Output, Process

FEED = 100 / 60  # L/s
VOLUME = 100.0  # L
HEAT_TRANSFER = 7e5 / 60  # cal/(s K)
RATE_CONSTANT = 1.2e9  # 1/s
ACTIVATION_TEMPERATURE = 9950.0  # K
REACTION_HEAT = 2e5  # cal/mol
HEAT_CAPACITY = 1000.0  # cal/(L K), of the contents and of the coolant
COOLANT_TEMPERATURE = 350.0  # K
NOMINAL_FLOW = 103.41 / 60  # L/s, at the middle one of the five operating points


def rates(state: Any, drivers: Any, exp: Any = exp) -> list[Any]:
    """Equations 1 and 2. With another `exp` they serve for symbols too."""
    concentration, temperature = state
    coolant, feed_temperature, feed_concentration = drivers
    reaction = RATE_CONSTANT * concentration * exp(-ACTIVATION_TEMPERATURE / temperature)
    cooling = coolant / VOLUME * (1 - exp(-HEAT_TRANSFER / (coolant * HEAT_CAPACITY)))
    return [
        FEED / VOLUME * (feed_concentration - concentration) - reaction,
        FEED / VOLUME * (feed_temperature - temperature)
        + REACTION_HEAT * reaction / HEAT_CAPACITY
        + cooling * (COOLANT_TEMPERATURE - temperature),
    ]


COOLANT = Process(
    description="A reactor cooled by a variable flow, near the edge of oscillation",
    sample_time=5.0,
    outputs=(Output("CA", "mol/L", noise=1e-4), Output("T", "K", noise=0.02)),
    inputs=(Input("qc", "L/s", 1.05 * NOMINAL_FLOW, 0.5, 2.5),),
    measured=(),
    unmeasured=(Input("Tf", "K", 350.0, 300.0, 400.0), Input("CAf", "mol/L", 1.0, 0.0, 2.0)),
    state=(0.09985267134, 436.3830423968),
    rates=rates,
    measure=lambda state: state,
)
