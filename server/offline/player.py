"""In a controller's place: a table of moves, or an optimal experiment."""

from dataclasses import replace

from controllers.controller import Controller, Decision, Sample
from controllers.nonlinear.estimate import Design
from controllers.tuning import Tuning
from identification.dataset import Array


class Player:
    """It moves the inputs as a table or a design says. A `watcher` follows along, as in a live test."""

    def __init__(self, tuning: Tuning, table: Array | Design, watcher: Controller | None = None) -> None:
        self.tuning, self._watcher = tuning, watcher
        self._design = table if isinstance(table, Design) else None
        self._rows = None if isinstance(table, Design) else iter(table)

    def step(self, sample: Sample) -> Decision:
        decision = Decision(sample.mv, sample.mv[None], sample.cv[None], sample.cv)
        if self._watcher is not None:
            decision = self._watcher.step(replace(sample, active=False, design=self._design))
        return decision if self._rows is None else replace(decision, move=next(self._rows))

    def retune(self, tuning: Tuning) -> None:
        self.tuning = tuning
