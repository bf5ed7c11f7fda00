"""The simulated processes, by name."""

from plant_sim.cstr import CSTR
from plant_sim.exchanger import EXCHANGER
from plant_sim.neutraliser import NEUTRALISER
from plant_sim.process import Process

PROCESSES: dict[str, Process] = {"cstr": CSTR, "exchanger": EXCHANGER, "neutraliser": NEUTRALISER}
