"""A controller with the soft sensor before it."""

from dataclasses import replace

from controllers.controller import Controller, Decision, Sample
from controllers.nonlinear.design import Designer
from controllers.nonlinear.sensor import SoftSensor
from controllers.tuning import Tuning
from identification.user.model import UserModel
from identification.user.traced import ModelFault


class Sensed:
    """The sensor runs under any controller, and outlives it. While a designed test runs, the move is the test's."""

    def __init__(self, inner: Controller, model: UserModel, tuning: Tuning, sensor: SoftSensor | None) -> None:
        self._inner, self._model = inner, model
        self.sensor = sensor or SoftSensor(model, tuning)
        self._designer = Designer(model, tuning)
        self._retuned: Tuning | None = tuning  # the sensor may be in use in another thread until this one steps

    @property
    def tuning(self) -> Tuning:
        return self._inner.tuning

    def retune(self, tuning: Tuning) -> None:
        self._inner.retune(tuning)
        self._designer, self._retuned = Designer(self._model, tuning), tuning

    def step(self, sample: Sample) -> Decision:
        if sample.replayed:
            return self._inner.step(sample)
        if self._retuned is not None:
            self.sensor.retune(self._retuned)
            self._retuned = None
        try:
            estimate = self.sensor.update(sample)
            decision = self._inner.step(replace(sample, estimate=estimate))
        except ModelFault as fault:
            decision = self._inner.step(sample)
            failed = decision.failure is not None or sample.design is not None
            return replace(decision, failure=str(fault) if failed else None, fault=str(fault))
        if sample.design is not None:
            try:
                plan, outputs = self._designer.plan(sample, sample.design, estimate)
                decision = Decision(plan[0], plan, outputs, estimate.outputs)
            except ModelFault as fault:
                decision = replace(decision, move=sample.mv, failure=str(fault), fault=str(fault))
        return replace(decision, estimates=estimate.named)
