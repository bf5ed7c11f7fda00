"""Choosing a model for control. A good fit does not make a good controller, so each is tried in a loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers.controller import Sample
from controllers.three_dof import ThreeDofMpc
from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning
from identification.dataset import Array, Dataset
from identification.fitting import Fit, shortlist
from identification.models.arx import linear_part
from identification.models.model import Model
from identification.options import FitOptions
from identification.summary import contents, describe, scores
from identification.validation import free_run, validate

QUANTILES = (0.8, 0.2, 0.5)  # of the inputs' main direction, where the trial's set-points lie
SETTLED = 0.1  # standard deviations
HORIZONS = 3  # allowed for each set-point
POOR_FIT = 30.0  # per cent


@dataclass(frozen=True, eq=False)
class Identified:
    """The chosen fit, the best linear one to compare it with, and what the user should know."""

    fit: Fit
    linear: Fit
    warnings: tuple[str, ...]
    methods: tuple[Fit, ...]  # the best of each that was tried, in the order of their held-back cost

    def summary(self, data: Dataset, validation: Dataset | None = None, warmup: int | None = None) -> dict[str, Any]:
        """The choices and the free-run scores: on `validation` if there is one, else on held-back blocks."""

        def scored(fit: Fit) -> dict[str, Any]:
            return scores(data.signals, fit.score if validation is None else validate(fit.model, validation, warmup))

        def ranked(fit: Fit) -> dict[str, Any]:
            learner = next(iter(fit.settings.values())).get("learner")
            return {
                "method": fit.model.method,
                **({"learner": learner} if learner else {}),
                **scores(data.signals, fit.score),
            }

        return {
            "method": self.fit.model.method,
            **scored(self.fit),
            "scored_on": "held-back blocks" if validation is None else "validation data",
            "linear": scored(self.linear),
            "ranking": [ranked(fit) for fit in self.methods],
            **describe(self.fit, data),
            "warnings": list(self.warnings),
        }


def identify(data: Dataset, options: FitOptions, progress: Callable[[str], None] = lambda _: None) -> Identified:
    """The best finalist that can control another finalist. Their difference stands for the model's error."""
    data = data.transformed(options.transforms)
    found = shortlist(data, options, progress)
    finalists = found.finalists
    progress("trying the best models in a simulated loop")
    passed = (
        fit
        for fit in finalists
        if settles(fit.model, next((other for other in finalists if other is not fit), fit).model, data)
    )
    chosen, warnings = next(passed, None), []
    if chosen is None:
        chosen = finalists[0]
        warnings.append("no model settled in a simulated loop; start with slow time constants, or test for longer")
    for name, fit in zip(data.signals.outputs, chosen.score.fit, strict=True):
        if not fit >= POOR_FIT:
            warnings.append(f"the model explains little of {name} ({fit:.0f} %); move the inputs more, or for longer")
    if options.integrating is None and (levels := contents(chosen.model).get("integrating")):
        warnings.append(f"{', '.join(levels)} seems to integrate, as a level does; if not, set integrating to none")
    return Identified(chosen, found.linear, tuple(warnings), tuple(found.methods))


def settles(model: Model, plant: Model, data: Dataset) -> bool:
    """Whether the model, with the default tuning, brings `plant` to set-points that the data cover."""
    signals = data.signals
    outputs = len(signals.outputs)
    moved = slice(outputs, outputs + len(signals.inputs))
    low, high = np.nanmin(data.values[:, moved], axis=0), np.nanmax(data.values[:, moved], axis=0)
    controller = ThreeDofMpc(
        model,
        Tuning(
            signals.sample_time or 1.0,
            cv=dict.fromkeys(signals.outputs, CvTuning()),
            mv={name: MvTuning(low[i], high[i]) for i, name in enumerate(signals.inputs)},
            dv=dict.fromkeys(signals.disturbances, DvTuning()),
        ),
    )
    length = HORIZONS * (controller.tuning.horizon or 0)
    depth = plant.regressors.depth
    rests = [_rest(plant, moved, inputs, length) for inputs in _typical_inputs(plant, data.values[:, moved], moved)]
    ramps = linear_part(plant).integrating
    if ramps.any():  # it rests under one balance of the inputs only, so the levels alone are stepped
        rests = [_rest(plant, moved, plant.centre[moved], length) for _ in QUANTILES]
        for rest, quantile in zip(rests, QUANTILES, strict=True):
            rest[:outputs][ramps] = np.nanquantile(data.outputs[:, ramps], quantile, axis=0)
    history = np.tile(rests[-1], (depth, 1))
    for rest in rests:
        errors = np.empty((length, outputs))
        for error in errors:
            now = history[-1]
            decision = controller.step(Sample(now[:outputs], now[moved], now[moved.stop :], rest[None, :outputs]))
            if decision.failure:
                return False
            now[moved] = decision.move
            following = plant.predict(plant.regressors.at(history, np.array([depth])))[0]
            history = np.vstack([history[1:], np.concatenate([following, now[outputs:]])])
            error[:] = following - rest[:outputs]
        if not (np.abs(errors[-length // 5 :]) <= SETTLED * plant.spread[:outputs]).all():
            return False
    return True


def _typical_inputs(plant: Model, inputs: Array, moved: slice) -> Array:
    centre, spread = plant.centre[moved], plant.spread[moved]
    standardised = (inputs[np.isfinite(inputs).all(axis=1)] - centre) / spread
    direction = np.linalg.eigh(standardised.T @ standardised)[1][:, -1]
    return centre + spread * np.quantile(standardised @ direction, QUANTILES)[:, None] * direction


def _rest(plant: Model, moved: slice, inputs: Array, length: int) -> Array:
    """Every variable, once the plant has settled under those inputs."""
    table = np.tile(plant.centre, (length, 1))
    table[:, moved] = inputs
    table[-1, : moved.start] = free_run(plant, table, 1)[-1]
    return table[-1]
