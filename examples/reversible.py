"""A reactor with A ⇌ R ⇌ S, whose gains change sign at the best yield.

Chee et al.'s equations 21 to 23, with parameters that give their steady states. Their unit of time is a minute here.
"""

from math import exp

time_unit = "min"
sample_time = 0.2
states = {"CA": 0.324, "CR": 0.406}
inputs = {"q": 0.8, "T": 1.043}
parameters = {"CA0": 0.8}
ranges = {"CA": (0, 1), "CR": (0, 1), "q": (0.5, 0.9), "T": (0.7, 1.1)}
noise = {"CA": 1e-3, "CR": 1e-3}
start_at_rest = True

ARRHENIUS = ((1.0, 8.33), (0.7, 10.0), (0.1, 50.0), (0.006, 83.3))  # k0 and E / (R·T0)


def rates(CA: float, CR: float, q: float, T: float, CA0: float) -> dict[str, float]:
    k1, k2, k3, k4 = (k0 * exp(-energy * (1 / T - 1)) for k0, energy in ARRHENIUS)
    return {
        "CA": q * (CA0 - CA) - k1 * CA + k4 * CR,
        "CR": q * (1 - CA0 - CR) + k1 * CA + k3 * (1 - CA - CR) - (k2 + k4) * CR,
    }
