"""The simulated processes, by name."""

from plant_sim.process import Process
from plant_sim.processes.blender import BLENDER
from plant_sim.processes.columns import FRACTIONATOR, WOOD_BERRY
from plant_sim.processes.coolant import COOLANT
from plant_sim.processes.cstr import CSTR
from plant_sim.processes.esterifier import ESTERIFIER
from plant_sim.processes.exchanger import EXCHANGER
from plant_sim.processes.neutraliser import NEUTRALISER
from plant_sim.processes.sir import SIR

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
