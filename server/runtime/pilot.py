"""The decide stage: a model, its controller, and the recent past that lets a new one take over smoothly."""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from controllers.controller import Controller, Decision, Sample
from controllers.registry import CONTROLLERS
from controllers.tuning import TuningError
from identification.model import Model
from server.config.schema import LoopConfig
from server.errors import Invalid

REMEMBERED = 200  # samples

log = logging.getLogger(__name__)


def build_controller(model: Model, config: LoopConfig) -> Controller:
    try:
        return CONTROLLERS[config.controller](model, config.tuning())
    except TuningError as error:
        raise Invalid.parse(error) from None


class Pilot:
    """Its methods compute, so they run off the event loop, one at a time."""

    def __init__(self, model_id: int, model: Model, config: LoopConfig) -> None:
        self.model_id, self.model = model_id, model
        self._config = config
        self._controller = build_controller(model, config)
        self._seen: int | None = None  # the number of the last sample taken in

    def follow(self, recent: Iterable[tuple[int, Sample]]) -> None:
        """Take in the numbered samples that are new to it, as a bystander."""
        for number, sample in recent:
            if self._seen is None or number > self._seen:
                self._step(number, replace(sample, active=False))

    def decide(self, recent: list[tuple[int, Sample]], config: LoopConfig) -> Decision:
        """For the last of the recent samples, which run without a gap."""
        number, sample = recent[-1]
        try:
            if self._seen is not None and self._seen < recent[0][0] - 1:
                self._controller, self._seen = build_controller(self.model, config), None
            elif config is not self._config and config.tuning() != self._config.tuning():
                self._controller.retune(config.tuning())
            self._config = config
            if self._seen != number - 1:
                self.follow(recent[:-1])
            return self._step(number, sample)
        except Exception as error:  # a fault in a controller must end as a held move, like any failed solve
            log.exception("the controller raised an error")
            self._seen = -2
            return Decision(sample.mv, sample.mv[None], np.empty((0, len(sample.cv))), sample.cv, 0.0, repr(error))

    def _step(self, number: int, sample: Sample) -> Decision:
        self._seen = number
        return self._controller.step(sample)
