"""Several controllers or tunings of one loop, through the same script."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from identification.dataset import Array
from identification.models.model import Model
from server.config.schema import LoopConfig
from server.offline.run import Plant, Run, Script, run
from server.reports.content import Panel, Plot, Table, cells, figure
from server.runtime.stages.pilot import build_controller


@dataclass(frozen=True, eq=False)
class Comparison:
    script: Script
    configs: Mapping[str, LoopConfig]
    runs: Mapping[str, Run]
    start: Array  # the inputs before the first sample

    @classmethod
    def of(
        cls,
        configs: Mapping[str, LoopConfig],
        model: Model | None,
        plant: Callable[[], Plant],
        script: Script,
        progress: Callable[[str], None],
    ) -> "Comparison":
        """Each gets a plant of its own, with the same noise."""
        controllers, runs = {name: build_controller(model, config) for name, config in configs.items()}, {}
        for name, controller in controllers.items():
            progress(f"simulating {name}")
            runs[name] = run(plant(), controller, script, configs[name])
        return cls(script, configs, runs, plant().start[0])

    def figures(self) -> dict[str, Any]:
        return {name: self._figures(self.configs[name], found) for name, found in self.runs.items()}

    def table(self) -> Table:
        config = next(iter(self.configs.values()))
        cv, mv = " / ".join(config.cv), " / ".join(config.mv)
        keys = ("ise", "iae", "violation", "movement")
        rows = [
            (name, *(cells(found[key]) for key in keys), figure(found["step_ms"]), str(found["failures"]))
            for name, found in self.figures().items()
        ]
        header = ("Run", f"ISE {cv}", "IAE", "Worst past a limit", f"Movement {mv}", "Step, ms", "Failed")
        return Table("Errors from the set-points, and moves, summed over the samples", header, rows)

    def plot(self) -> Plot:
        config, script = next(iter(self.configs.values())), self.script

        def label(name: str) -> str:
            return ", ".join(filter(None, (name, config.variables[name].unit)))

        def series(key: str, index: int) -> dict[str, Array]:
            return {name: getattr(found, key)[:, index] for name, found in self.runs.items()}

        panels = [
            Panel(label(name), series("outputs", i), {"set-point": script.setpoints[:, i]}, (cv.min, cv.max))
            for i, (name, cv) in enumerate(config.cv.items())
        ]
        panels += [
            Panel(label(name), series("inputs", i), limits=(mv.min, mv.max), held=True)
            for i, (name, mv) in enumerate(config.mv.items())
        ]
        panels += [Panel(label(name), {}, {"set-point": script.measured[:, i]}) for i, name in enumerate(config.dv)]
        return Plot.in_time("The responses", config.sample_time, panels)

    def _figures(self, config: LoopConfig, found: Run) -> dict[str, Any]:
        def named(names: Mapping[str, object], values: Array) -> dict[str, float | None]:
            return {name: float(v) if np.isfinite(v) else None for name, v in zip(names, values, strict=True)}

        tuning = config.tuning().cv.values()
        low, high = np.array([(cv.min, cv.max) for cv in tuning]).T
        with np.errstate(all="ignore"):
            error = np.where(np.isnan(self.script.setpoints), 0.0, found.outputs - self.script.setpoints)
            return {
                "controller": config.controller,
                "ise": named(config.cv, np.sum(error**2, axis=0)),
                "iae": named(config.cv, np.abs(error).sum(axis=0)),
                "final_error": named(config.cv, error[-1]),
                "violation": named(config.cv, np.abs(found.outputs - np.clip(found.outputs, low, high)).max(axis=0)),
                "movement": named(config.mv, np.abs(np.diff(found.inputs, axis=0, prepend=[self.start])).sum(axis=0)),
                "step_ms": 1000 * float(np.median(found.seconds)),
                "failures": found.failures,
            }
