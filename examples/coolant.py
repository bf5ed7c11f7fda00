"""The reactor of Vargan et al., as a user would write it for nonlinear MPC."""

from math import exp

time_unit = "min"
sample_time = 5 / 60
states = {"CA": 0.0999, "T": 436.38}
inputs = {"qc": 1.809675}
parameters = {"Tf": 350.0, "CAf": 1.0}
ranges = {"CA": (0, None), "qc": (0.5, 2.5)}
units = {"CA": "mol/L", "T": "K", "qc": "L/s", "Tf": "K", "CAf": "mol/L"}
start_at_rest = True


def rates(CA: float, T: float, qc: float, Tf: float, CAf: float) -> dict[str, float]:
    reaction, coolant = 7.2e10 * exp(-9950 / T) * CA, 60 * qc
    cooling = coolant / 100 * (1 - exp(-700 / coolant))
    return {"CA": CAf - CA - reaction, "T": Tf - T + 200 * reaction + cooling * (350 - T)}
