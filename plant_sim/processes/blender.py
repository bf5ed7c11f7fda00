"""A stirred tank in which an additive is thinned: its level integrates, and an analyser gives its quality."""

import numpy as np

from plant_sim.process import Array, Input, Output, Process

TONNES = 1 / 30  # in one per cent of the level


def _rates(state: Array, drivers: Array) -> list[float]:
    level, quality = state
    solvent, additive, outflow, strength = drivers
    gained = (solvent + additive - outflow) / 3600 / TONNES
    spills = (level >= 100 and gained > 0) or (level <= 1 and gained < 0)
    return [0.0 if spills else gained, (additive * strength - (solvent + additive) * quality) / 3600 / (TONNES * level)]


BLENDER = Process(
    description="A blending tank with a level and a slow analyser",
    sample_time=10.0,
    outputs=(Output("level", "%", noise=0.1), Output("quality", "%", noise=0.03, every=30, delay=12)),
    inputs=(Input("solvent", "t/h", 40.0, 0.0, 100.0), Input("additive", "t/h", 10.0, 0.0, 30.0)),
    measured=(),
    unmeasured=(Input("outflow", "t/h", 50.0, 0.0, 100.0), Input("strength", "%", 100.0, 50.0, 150.0)),
    state=(50.0, 20.0),
    rates=_rates,
    measure=np.array,
    dead_time=2,
)
