"""A cooled tubular reactor with a hot spot.

A made-up plant: flow, axial dispersion and a first-order exothermic reaction, in 2 × 30 cells.
"""

import numpy as np
from numpy.typing import NDArray

Profile = NDArray[np.float64]

time_unit = "s"
sample_time = 5
grid = {"length": 5.0, "cells": 30}
profiles = {"c": 1.0, "T": 350.0}
inputs = {"Tw": 350.0}
disturbances = {"T_in": 345.0}
parameters = {"c_in": 1.0, "activity": 1.0}
ranges = {"c": (0, None), "Tw": (300, 400), "activity": (0, 3)}
noise = {"c_out": 5e-4, "T_hot": 0.05}
units = {"c": "mol/L", "c_out": "mol/L", "c_in": "mol/L", "T": "K", "T_hot": "K", "Tw": "K", "T_in": "K"}
start_at_rest = True

SPEED, DISPERSION = 0.1, 0.01  # m/s, m²/s
RATE, ACTIVATION = 0.02, 6000.0  # 1/s at 350 K, K
HEATING, COOLING = 50.0, 0.08  # K·L/mol, 1/s


def edges(c_in: float, T_in: float) -> dict[str, float]:
    return {"c_start": c_in, "T_start": T_in}


def rates(
    c: Profile, c_z: Profile, c_zz: Profile, T: Profile, T_z: Profile, T_zz: Profile, Tw: float, activity: float
) -> dict[str, Profile]:
    reaction = activity * RATE * np.exp(ACTIVATION * (1 / 350 - 1 / T)) * c
    return {
        "c": DISPERSION * c_zz - SPEED * c_z - reaction,
        "T": DISPERSION * T_zz - SPEED * T_z + HEATING * reaction + COOLING * (Tw - T),
    }


def outputs(c: Profile, T: Profile) -> dict[str, float]:
    return {"c_out": c[-1], "T_hot": T[11]}
