"""A bioreactor with Monod growth, in which only the biomass is measured.

Qian, Dufour and Nadri's equation 6 and Annex A. They state no noise.
"""

time_unit = "h"
sample_time = 0.25
states = {"X": 0.01, "S": 2.0}
inputs = {"D": 0.17}
parameters = {"mu_max": 0.3, "alpha": 1.0, "K": 0.05, "S_in": 2.0}
ranges = {"X": (0, None), "S": (0, None), "D": (0, 0.2), "mu_max": (0, None), "alpha": (0, None)}
noise = {"X": 0.005}
units = {"X": "g/L", "S": "g/L", "D": "1/h", "mu_max": "1/h", "K": "g/L", "S_in": "g/L"}


def rates(X: float, S: float, D: float, mu_max: float, alpha: float, K: float, S_in: float) -> dict[str, float]:
    growth = mu_max * S / (S + K) * X
    return {"X": growth - D * X, "S": D * (S_in - S) - alpha * growth}


def outputs(X: float) -> dict[str, float]:
    return {"X": X}
