"""A jacketed reactor, A → B.

The equations are Qian, Dufour and Nadri's. They give no parameters, so these are a common textbook set.
"""

from math import exp

time_unit = "min"
sample_time = 0.05
states = {"cA": 0.87725, "T": 324.475}
inputs = {"Tc": 300.0}
disturbances = {"Tf": 350.0}
parameters = {"cAf": 1.0, "k0": 7.2e10, "UA": 5e4}
ranges = {"cA": (0, None), "Tc": (250, 350), "UA": (0, None)}
noise = {"cA": 2e-4, "T": 0.02}
units = {"cA": "mol/L", "T": "K", "Tc": "K", "Tf": "K", "cAf": "mol/L", "UA": "J/(min K)"}
start_at_rest = True

FLOW, VOLUME = 100.0, 100.0  # L/min, L
ACTIVATION, HEAT, CAPACITY = 8750.0, 5e4, 239.0  # K, J/mol, J/(L K)


def rates(cA: float, T: float, Tc: float, Tf: float, cAf: float, k0: float, UA: float) -> dict[str, float]:
    reaction = k0 * exp(-ACTIVATION / T) * cA
    return {
        "cA": FLOW / VOLUME * (cAf - cA) - reaction,
        "T": FLOW / VOLUME * (Tf - T) + (HEAT * reaction + UA * (Tc - T) / VOLUME) / CAPACITY,
    }
