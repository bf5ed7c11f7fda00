"""The epidemic of Banerjee et al. 2025, Ind. Eng. Chem. Res. 64, 8847, equations 43 to 45 and Table 1."""

from math import exp, log

import numpy as np

from plant_sim.process import Array, Input, Output, Process

DAY = 86400.0
BIRTHS = 500.0  # persons a day
MORTALITY = 0.08  # 1/d
POPULATION = BIRTHS / MORTALITY


def _rates(state: Array, drivers: Array) -> list[float]:
    """The state holds S and ln I, so that an epidemic that nearly dies out is still integrated accurately."""
    susceptible, infected = state[0], exp(state[1])
    transmission, vaccination, recovery, waning = drivers
    recovered = POPULATION - susceptible - infected
    loss = (transmission * infected + MORTALITY + vaccination) * susceptible
    return [(BIRTHS - loss + waning * recovered) / DAY, (transmission * susceptible - recovery - MORTALITY) / DAY]


SIR = Process(
    description="An endemic infection, held down by its transmission rate",
    sample_time=DAY,
    outputs=(Output("I", "persons", noise=0.2),),
    inputs=(Input("beta", "1/(person d)", 1e-3, 0.0, 1e-2),),
    measured=(Input("kv", "1/d", 0.0, 0.0, 2.0, wander=0.15),),
    unmeasured=(Input("gamma", "1/d", 0.35, 0.0, 2.0), Input("rho", "1/d", 0.05, 0.0, 2.0)),
    state=(430.0, log(1576.25)),
    rates=_rates,
    measure=lambda state: np.exp(state[1:]),
)
