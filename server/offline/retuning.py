"""A proposed tuning beside the present one, against the loop's own model."""

from collections.abc import Collection, Mapping
from math import ceil, isfinite
from typing import Any

import numpy as np

from identification.models.model import Model
from identification.user.traced import ModelFault
from server.config.schema import LoopConfig
from server.errors import Conflict
from server.offline import steps as stepping
from server.offline.comparison import Comparison
from server.offline.equations_plant import own_plant, without_clock
from server.offline.run import Plant, run
from server.runtime.stages.pilot import build_controller

MOST_SAMPLES = 900


def compare_tunings(
    present: LoopConfig, proposed: LoopConfig, model: Model, values: Mapping[str, float], changed: Collection[str]
) -> dict[str, Any]:
    """A set-point, a measured disturbance and an upset are stepped in turn, by choice of the `changed` variables."""
    configs = {"present": _at_rest(present), "proposed": _at_rest(proposed)}
    config, drivers = configs["proposed"], {name: values[name] for name in values.keys() - present.cv.keys()}

    def plant() -> Plant:
        return own_plant(model, config, drivers)

    try:
        drivers |= _inputs_within_limits(without_clock(present), model, plant())
        by_kind: dict[str, stepping.Step] = {}
        for step in sorted(
            stepping.one_of_each(model, config, plant()), key=lambda s: _variable(config, s) not in changed
        ):
            kind = "setpoint" if step.name in config.cv else "disturbance" if step.name in config.dv else "upset"
            by_kind.setdefault(kind, step)
        every, kinds = config.sample_time, [kind for kind in ("setpoint", "disturbance", "upset") if kind in by_kind]
        apart = min(ceil(max(stepping.dwell(model, each) for each in configs.values()) / every), MOST_SAMPLES // 3)
        times = (stepping.LEAD_IN + apart * np.arange(len(kinds))) * every
        steps = [
            stepping.Step(by_kind[kind].name, by_kind[kind].value, time)
            for kind, time in zip(kinds, times, strict=True)
        ]
        script = stepping.script(config, plant(), steps, stepping.LEAD_IN + apart * max(len(kinds), 1), False)
        comparison = Comparison.of(configs, model, plant, script, np.ones(len(config.cv)), lambda _: None)
    except ModelFault as fault:
        raise Conflict(f"the model fails in the simulation: {fault}") from None

    def named(names: Collection[str], table: Any) -> dict[str, list[float | None]]:
        return dict(zip(names, ([v if isfinite(v) else None for v in row] for row in table.T.tolist()), strict=True))

    return {
        "sample_time": every,
        "steps": [
            {"kind": kind, "variable": _variable(config, step), "value": step.value, "time": float(step.time)}
            for kind, step in zip(kinds, steps, strict=True)
        ],
        "setpoints": named(config.cv, script.setpoints),
        "runs": {
            name: figures | {"values": named([*config.cv, *config.mv], np.hstack([run.outputs, run.inputs]))}
            for (name, run), figures in zip(comparison.runs.items(), comparison.figures().values(), strict=True)
        },
    }


def _inputs_within_limits(config: LoopConfig, model: Model, plant: Plant) -> dict[str, float]:
    """During a change the inputs overshoot, and the model may rest beyond a limit. The loop then settles first."""
    if not any(cv.objection(value) for cv, value in zip(config.cv.values(), plant.exact.tolist(), strict=True)):
        return {}
    samples = min(ceil(stepping.dwell(model, config) / config.sample_time), MOST_SAMPLES // 3)
    found = run(plant, build_controller(model, config), stepping.script(config, plant, [], samples, False), config)
    return dict(zip(config.mv, found.inputs[-1].tolist(), strict=True))


def _variable(config: LoopConfig, step: stepping.Step) -> str:
    return step.name if step.name in config.variables else step.name.removesuffix(stepping.LOAD)


def _at_rest(config: LoopConfig) -> LoopConfig:
    """The set-points start where the model rests, so that only the steps show."""
    cv = {name: cv if cv.zone else cv.model_copy(update={"setpoint": None}) for name, cv in config.cv.items()}
    return without_clock(config.model_copy(update={"cv": cv}))
