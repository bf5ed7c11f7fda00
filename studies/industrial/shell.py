"""The Shell fractionator: two end points and a temperature limit are held while the bottom duty is minimised."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import linprog

from controllers.controller import Sample
from identification.dataset import Array
from plant_sim.processes.columns import FRACTIONATOR
from server.config.schema import LoopConfig
from server.offline.run import Script
from server.reports.content import Panel, Plot, Table, figure
from studies.industrial.loops import control, typed_example, unmeasured, with_gains
from studies.results import Progress, Results
from studies.runs import in_parallel

LOST_AT, UPSET_AT, SAMPLES, TAIL = 250, 300, 1100, 50  # minutes
UPSETS = ((0.5, 0.5), (-0.5, -0.5), (0.5, -0.5), (-0.5, 0.5))
GAIN_ERRORS = ((1.2, 1.2, 1.2), (0.8, 0.8, 0.8), (1.2, 0.8, 1.2), (0.8, 1.2, 0.8))
LOWEST = -0.5  # of the bottom temperature


@dataclass(frozen=True)
class Case:
    upsets: tuple[float, float]
    gains: tuple[float, ...] = (1.0, 1.0, 1.0)
    measured: bool = True
    lost: int | None = None  # the analyser that fails
    dropped: bool = False  # its end point is let go, in place of being held on the prediction


GROUPS = {
    "Measured upsets": [Case(upsets) for upsets in UPSETS],
    "Unmeasured upsets": [Case(upsets, measured=False) for upsets in UPSETS],
    "Measured, gains 20 % off": [Case(*each) for each in product(UPSETS[:2], GAIN_ERRORS)],
    "Unmeasured, gains 20 % off": [
        Case(upsets, gains, measured=False) for upsets, gains in product(UPSETS[:2], GAIN_ERRORS)
    ],
    "Measured, an analyser lost and predicted": [
        Case(upsets, lost=lost) for upsets, lost in product(UPSETS[:2], (0, 1))
    ],
    "Unmeasured, an analyser lost and dropped": [
        Case(upsets, measured=False, lost=lost, dropped=True) for upsets, lost in product(UPSETS[:2], (0, 1))
    ],
}


def optimum(config: LoopConfig, case: Case) -> Array:
    """The least duty, by HiGHS on the plant's true gains. It shares nothing with the controller."""
    gains = with_gains(FRACTIONATOR, case.gains).table[0]
    moved, upset = gains[:, :3], gains[:, 3:] @ case.upsets

    bounds = [(mv.min, mv.max) for mv in config.mv.values()]
    return linprog([0, 0, 1], -moved[2:], upset[2:] - config.cv["bottom"].min, moved[:2], -upset[:2], bounds).x


def one_case(case: Case) -> dict[str, Any]:
    config, model = typed_example("fractionator")
    working = np.arange(3) != case.lost

    def alter(sample: Sample, number: int) -> Sample:
        if number >= LOST_AT:
            sample = replace(sample, cv=np.where(working, sample.cv, np.nan), controlled=working | (not case.dropped))
        return sample if case.measured else unmeasured(sample, number)

    script = Script(np.tile([0, 0, np.nan], (SAMPLES, 1)), np.outer(np.arange(SAMPLES) >= UPSET_AT, case.upsets))
    found = control(with_gains(FRACTIONATOR, case.gains), config, model, script, alter)
    held, best = (working | (not case.dropped))[:2], optimum(config, case)

    return vars(case) | {
        "end_point_error": float(np.abs(found.outputs[-TAIL:, :2][:, held]).max()),
        "lowest_bottom": float(found.outputs[:, 2].min()),
        "largest_input": float(np.abs(found.inputs).max()),
        "largest_move": float(np.abs(np.diff(found.inputs, axis=0, prepend=0)).max()),
        "from_optimum": None if case.dropped else float(np.abs(found.inputs[-1] - best).max()),  # the costs rest
        "failures": found.failures,
        "final_inputs": found.inputs[-1].tolist(),
        "optimum": best.tolist(),
        "trace": np.hstack([found.outputs, found.inputs]),
    }


def run(progress: Progress) -> Results:
    outcomes = iter(in_parallel(one_case, [case for cases in GROUPS.values() for case in cases], progress))
    figures = {name: [next(outcomes) for _ in cases] for name, cases in GROUPS.items()}
    worst = {
        "end_point_error": max,
        "lowest_bottom": min,
        "largest_input": max,
        "largest_move": max,
        "from_optimum": max,
    }
    rows = [
        (
            name,
            str(len(runs)),
            *("" if runs[0][key] is None else figure(pick(each[key] for each in runs)) for key, pick in worst.items()),
        )
        for name, runs in figures.items()
    ]
    header = (
        "Case",
        "Runs",
        "End points' final error",
        "Lowest bottom",
        "Largest input",
        "Largest move",
        "Inputs less the LP's",
    )
    return Results(
        [Table("The Shell fractionator, the worst run of each case", header, rows)],
        figures,
        title="The Shell fractionator",
        notes=[f"Each run first finds the optimum, and meets its upsets there after {UPSET_AT} min."],
        plots=[_plot(name, runs) for name, runs in figures.items()],
    )


def _plot(title: str, runs: list[dict[str, Any]]) -> Plot:
    def label(run: dict[str, Any]) -> str:
        return (
            f"{run['upsets']}"
            + (f" × {run['gains']}" if run["gains"][0] != 1 else "")
            + ("" if run["lost"] is None else f", {FRACTIONATOR.outputs[run['lost']].name} lost")
        )

    traces = {label(run): run.pop("trace") for run in runs}
    names = [v.name for v in FRACTIONATOR.outputs] + [v.name for v in FRACTIONATOR.inputs]
    limits = [(), (), (LOWEST,), *[(-0.5, 0.5)] * 3]
    panels = [
        Panel(names[i], {key: trace[:, i] for key, trace in traces.items()}, limits=limits[i])
        for i in (0, 3, 1, 4, 2, 5)
    ]
    return Plot.in_time(title, FRACTIONATOR.sample_time, panels, 2)
