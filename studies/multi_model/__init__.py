"""The study of Vargan et al., and then banks that are identified from noisy data."""

from studies.multi_model import identified, paper
from studies.results import Progress, Results


def run(seeds: int, progress: Progress) -> Results:
    first, second = paper.run(progress), identified.run(seeds, progress)
    return Results(
        first.tables + second.tables,
        first.figures | {"identified": second.figures},
        title="Multi-model MPC, after Vargan et al.",
        notes=[*first.notes, *second.notes],
        plots=[*first.plots, *second.plots],
    )
