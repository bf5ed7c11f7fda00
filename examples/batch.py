"""A jacketed batch reactor, 2A → B → C.

A made-up plant. Heat speeds up the loss of B more than its making, so the fastest batch starts hot and then cools.
"""

from math import exp

time_unit = "min"
sample_time = 0.5
states = {"cA": 1.0, "cB": 0.0, "T": 300.0}
inputs = {"Tj": 300.0}
parameters = {"heating": 40.0}
ranges = {"cA": (0, None), "cB": (0, None), "Tj": (280, 400)}
noise = {"cB": 5e-4, "T": 0.05}
units = {"cA": "mol/L", "cB": "mol/L", "T": "K", "Tj": "K", "heating": "K L/mol"}

LAG = 3.0  # min, from the jacket to the contents


def rates(cA: float, cB: float, T: float, Tj: float, heating: float) -> dict[str, float]:
    making, loss = 67 * exp(-2500 / T) * cA**2, 10_300 * exp(-5000 / T) * cB
    return {"cA": -making, "cB": making - loss, "T": (Tj - T) / LAG + heating * making}


def outputs(cB: float, T: float) -> dict[str, float]:
    return {"cB": cB, "T": T}


def nominal() -> dict[str, float]:
    """The old recipe, from which the search for the fastest one starts."""
    return {"Tj": 335.0}
