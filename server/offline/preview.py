"""What a test would do, by the loop's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.nonlinear.estimate import Estimated
from controllers.nonlinear.sensor import SoftSensor
from identification.dataset import Array
from identification.excitation.multisine import crest_factor
from identification.models.model import Model
from identification.user.model import UserModel
from identification.user.traced import TIME, ModelFault
from server.config.schema import LoopConfig
from server.errors import Invalid
from server.offline.equations_plant import EquationsPlant, without_clock
from server.offline.model_plant import ModelPlant
from server.offline.player import Player
from server.offline.run import Plant, Script, run
from server.runtime.experiment import Signal
from server.runtime.stages.pilot import build_controller

MOST_PREDICTED, MOST_DECIDED = 3000, 200  # samples, and those with a decision on a user's equations


def preview(
    signal: Signal,
    config: LoopConfig,
    model: Model | None,
    values: Mapping[str, float],
    setpoints: Mapping[str, float],
    estimates: Mapping[str, Estimated],
) -> dict[str, Any]:
    """`values` are the latest good ones."""
    base = setpoints if signal.on_setpoints else values
    objection = signal.objection(config, base) if values else None
    swing = signal.deviations - signal.absolute * signal.deviations.mean(axis=0)
    paths: dict[str, Array] = {}
    if values and not objection:
        if not signal.on_setpoints and signal.design is None:
            paths = dict(zip(signal.names, signal.values(base).T, strict=True))
        if model is not None and values.keys() >= {*config.cv, *config.mv}:
            paths = _predicted(signal, config, model, values, setpoints, estimates) | paths
    limits = {name: (mv.min, mv.max) for name, mv in config.mv.items()} | signal.limits(config)
    if signal.design is not None:  # the limits that it keeps, and not those at which it aborts
        limits |= {name: (cv.min, cv.max) for name, cv in config.tuning().cv.items()}
    with np.errstate(all="ignore"):
        crests = [_finite(value) for value in crest_factor(swing)]
    return {
        "length": len(swing),
        "duration": len(swing) * config.sample_time,
        "moves": "setpoints" if signal.on_setpoints else "inputs",
        "objection": objection and ": ".join(objection),
        "crest_factor": dict(zip(signal.names, crests, strict=True)),
        "signal": {} if signal.design else dict(zip(signal.names, signal.deviations.T.tolist(), strict=True)),
        "predicted": {name: path[:MOST_PREDICTED].tolist() for name, path in paths.items()},
        "margins": {
            name: {"min": _finite(path.min() - limits[name][0]), "max": _finite(limits[name][1] - path.max())}
            for name, path in paths.items()
            if name in limits
        },
    }


def _predicted(
    signal: Signal,
    config: LoopConfig,
    model: Model,
    values: Mapping[str, float],
    setpoints: Mapping[str, float],
    estimates: Mapping[str, Estimated],
) -> dict[str, Array]:
    """From rest at the present inputs, or from the soft sensor's estimates, with the model's offset taken out."""
    drivers, sensor = {name: value for name, value in values.items() if name not in config.cv}, None
    config = without_clock(config)
    if isinstance(model, UserModel):
        if TIME in drivers:
            drivers[TIME] *= model.equations.traced.time_unit
        plant: Plant = EquationsPlant(model, config, drivers | {name: each.value for name, each in estimates.items()})
        sensor = SoftSensor(model, config.tuning())
        sensor.resume(estimates, drivers.get(TIME, 0.0))
    else:
        plant = ModelPlant(model, config, drivers, 0.0, 0)
    moved, base = (config.cv, setpoints) if signal.on_setpoints else (config.mv, values)
    wanted = signal.values(base)[
        : MOST_DECIDED if sensor and (signal.design or signal.on_setpoints) else MOST_PREDICTED
    ]
    table = np.tile([base.get(name, np.nan) for name in moved], (len(wanted), 1))
    table[:, [list(moved).index(name) for name in signal.names]] = wanted
    try:
        offset = np.tile([values[name] for name in config.cv] - plant.exact, (len(table), 1))
        script = Script(table if signal.on_setpoints else offset, np.tile(plant.start[1], (len(table), 1)), offset)
        controller = build_controller(model, config, sensor) if signal.on_setpoints or signal.design else None
        if controller is None or signal.design:
            controller = Player(config.tuning(), signal.design or table, controller)
        found = run(plant, controller, script, config)
    except (Invalid, ModelFault):
        return {}
    paths = zip([*config.cv, *config.mv], np.hstack([found.outputs, found.inputs]).T, strict=True)
    return {name: path for name, path in paths if np.isfinite(path).all()}


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
