"""The exothermic reactor of Banerjee et al. 2025, Ind. Eng. Chem. Res. 64, 8847, equations 52 to 54.

The jacket term has the opposite sign to the printed equation 53, and k0 and V, which Table 5 omits, are the
values that give the paper's steady state and the gains of its equation 55.
"""

from math import exp
from typing import Any

from plant_sim.process import Input, Output, Process

HOUR = 3600.0
RATE_CONSTANT = 9703.0 * 3600  # 1/h
ACTIVATION_TEMPERATURE = 11843 / 1.98589  # K
REACTION_HEAT = 5960.0  # kcal/kmol
HEAT_CAPACITY = 500.0  # kcal/(m³ K)
HEAT_TRANSFER = 150.0  # kcal/(K h)
VOLUME = 1.0  # m³


def rates(state: Any, drivers: Any, exp: Any = exp) -> list[Any]:
    """With another `exp` they serve for symbols too."""
    concentration, temperature = state
    jacket, flow, feed_temperature, feed_concentration, activity = drivers
    reaction = activity * RATE_CONSTANT * exp(-ACTIVATION_TEMPERATURE / temperature) * concentration
    heating = (REACTION_HEAT * reaction + HEAT_TRANSFER * (jacket - temperature) / VOLUME) / HEAT_CAPACITY
    return [
        (flow / VOLUME * (feed_concentration - concentration) - reaction) / HOUR,
        (flow / VOLUME * (feed_temperature - temperature) + heating) / HOUR,
    ]


CSTR = Process(
    description="An exothermic stirred-tank reactor",
    sample_time=HOUR,
    outputs=(Output("CA", "kmol/m³", noise=0.01), Output("T", "K", noise=0.1)),
    inputs=(Input("Tj", "K", 298.15, 250.0, 400.0), Input("F", "m³/h", 1.0, 0.0, 5.0)),
    measured=(Input("Tf", "K", 298.15, 250.0, 400.0, wander=1.2),),
    unmeasured=(Input("CAf", "kmol/m³", 10.0, 0.0, 20.0), Input("activity", "1", 1.0, 0.0, 2.0)),
    state=(8.56945296, 311.26701591),
    rates=rates,
    measure=lambda state: state,
)
