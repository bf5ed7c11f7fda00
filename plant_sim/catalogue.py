"""The simulated processes, by name."""

from plant_sim.blender import BLENDER
from plant_sim.columns import FRACTIONATOR, WOOD_BERRY
from plant_sim.coolant import COOLANT
from plant_sim.cstr import CSTR
from plant_sim.esterifier import ESTERIFIER
from plant_sim.exchanger import EXCHANGER
from plant_sim.neutraliser import NEUTRALISER
from plant_sim.process import Process
from plant_sim.sir import SIR

PROCESSES: dict[str, Process] = {
    "cstr": CSTR,
    "coolant": COOLANT,
    "esterifier": ESTERIFIER,
    "exchanger": EXCHANGER,
    "blender": BLENDER,
    "fractionator": FRACTIONATOR,
    "wood-berry": WOOD_BERRY,
    "neutraliser": NEUTRALISER,
    "sir": SIR,
}
