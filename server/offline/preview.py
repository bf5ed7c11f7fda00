"""What a test would do, by the loop's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.controller import Decision, Sample
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.excitation.multisine import crest_factor
from identification.models.model import Model
from server.config.schema import LoopConfig
from server.errors import Invalid
from server.offline.model_plant import ModelPlant
from server.offline.run import Script, run
from server.runtime.experiment import Signal
from server.runtime.stages.pilot import build_controller

MOST_PREDICTED = 3000  # samples


def preview(
    signal: Signal, config: LoopConfig, model: Model | None, values: Mapping[str, float], setpoints: Mapping[str, float]
) -> dict[str, Any]:
    """`values` are the latest good ones."""
    base = setpoints if signal.on_setpoints else values
    objection = signal.objection(config, base) if values else None
    swing = signal.deviations - signal.absolute * signal.deviations.mean(axis=0)
    paths: dict[str, Array] = {}
    if values and not objection:
        if not signal.on_setpoints:
            paths = dict(zip(signal.names, signal.values(base).T, strict=True))
        if model is not None and values.keys() >= {*config.cv, *config.mv}:
            paths = _predicted(signal, config, model, values, setpoints) | paths
    limits = {name: (mv.min, mv.max) for name, mv in config.mv.items()} | signal.limits(config)
    with np.errstate(all="ignore"):
        crests = [_finite(value) for value in crest_factor(swing)]
    return {
        "length": len(swing),
        "duration": len(swing) * config.sample_time,
        "moves": "setpoints" if signal.on_setpoints else "inputs",
        "objection": objection and ": ".join(objection),
        "crest_factor": dict(zip(signal.names, crests, strict=True)),
        "signal": dict(zip(signal.names, signal.deviations.T.tolist(), strict=True)),
        "predicted": {name: path[:MOST_PREDICTED].tolist() for name, path in paths.items()},
        "margins": {
            name: {"min": _finite(path.min() - limits[name][0]), "max": _finite(limits[name][1] - path.max())}
            for name, path in paths.items()
            if name in limits
        },
    }


def _predicted(
    signal: Signal, config: LoopConfig, model: Model, values: Mapping[str, float], setpoints: Mapping[str, float]
) -> dict[str, Array]:
    """From rest at the present inputs, with the model's offset taken out."""
    plant = ModelPlant(model, config, {name: value for name, value in values.items() if name not in config.cv}, 0.0, 0)
    moved, base = (config.cv, setpoints) if signal.on_setpoints else (config.mv, values)
    wanted = signal.values(base)[:MOST_PREDICTED]
    table = np.tile([base.get(name, np.nan) for name in moved], (len(wanted), 1))
    table[:, [list(moved).index(name) for name in signal.names]] = wanted
    offset = np.tile([values[name] for name in config.cv] - plant.exact, (len(table), 1))
    script = Script(table if signal.on_setpoints else offset, np.tile(plant.start[1], (len(table), 1)), offset)
    try:
        found = run(
            plant,
            build_controller(model, config) if signal.on_setpoints else _Player(config.tuning(), table),
            script,
            config,
        )
    except Invalid:
        return {}
    paths = zip([*config.cv, *config.mv], np.hstack([found.outputs, found.inputs]).T, strict=True)
    return {name: path for name, path in paths if np.isfinite(path).all()}


class _Player:
    """In a controller's place, it moves the inputs as a table says."""

    def __init__(self, tuning: Tuning, table: Array) -> None:
        self.tuning, self._rows = tuning, iter(table)

    def step(self, sample: Sample) -> Decision:
        move = next(self._rows)
        return Decision(move, move[None], sample.cv[None], sample.cv)

    def retune(self, tuning: Tuning) -> None:
        self.tuning = tuning


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
