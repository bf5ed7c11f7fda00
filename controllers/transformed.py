"""A controller whose model has transforms, seen in engineering units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.controller import Controller, Decision, Sample
from controllers.mpc.layout import check_match
from controllers.tuning import MAX_MOVES, Tuning, TuningError
from identification.dataset import Array
from identification.models.model import Model
from identification.transforms import TRANSFORMS, Scales

FARTHEST = 8.0  # standard deviations of the model's data, at which a transform's infinite end is cut off


class Transformed:
    """The controller inside works on the model's scales, and so do the three time constants."""

    def __init__(self, build: Callable[[Model, Tuning], Controller], model: Model, tuning: Tuning) -> None:
        check_match(model, tuning)
        self._model = model
        self._cv, self._mv, self._dv = (_Group(model, list(group)) for group in (tuning.cv, tuning.mv, tuning.dv))
        self._inner = build(model, self._on_scales(tuning))
        self._keep(tuning)

    @property
    def tuning(self) -> Tuning:
        inner, given = self._inner.tuning, self._given
        # A PID gain on the model's scales is not shown: typed back in, it would be taken in engineering units.
        cv = {
            name: replace(v, min=given.cv[name].min, max=given.cv[name].max, gain=None) for name, v in inner.cv.items()
        }
        return replace(inner, cv=cv, mv=given.mv)

    def retune(self, tuning: Tuning) -> None:
        self._inner.retune(self._on_scales(tuning))
        self._keep(tuning)

    def step(self, sample: Sample) -> Decision:
        now = self._mv.forward(sample.mv)
        reach = self._mv.scales.forward(sample.mv + self._max_moves) - now
        decision = self._inner.step(
            replace(
                sample,
                cv=self._cv.forward(sample.cv),
                mv=now,
                dv=self._dv.forward(sample.dv),
                setpoints=self._cv.forward(sample.setpoints),
                forecast=None if sample.forecast is None else self._dv.forward(sample.forecast),
                reach=np.array([np.minimum(reach[0], 0), np.maximum(reach[1], 0)]),
                units=np.concatenate([self._cv.units(sample.cv), self._mv.units(sample.mv)]) if self._costed else None,
            )
        )
        plan = np.where(decision.plan == now, sample.mv, self._mv.scales.back(decision.plan))
        back = self._cv.scales.back
        prediction, reference = (
            np.minimum(back(values), 1e300) for values in (decision.prediction, decision.reference)
        )
        steady, inferred = decision.steady, decision.inferred
        return replace(
            decision,
            move=plan[0],
            plan=plan,
            prediction=prediction,
            reference=reference,
            steady=steady and replace(steady, inputs=self._mv.scales.back(steady.inputs), outputs=back(steady.outputs)),
            inferred=None if inferred is None else back(inferred),
        )

    def _keep(self, tuning: Tuning) -> None:
        self._given = tuning
        self._costed = any(v.cost for v in tuning.cv.values()) or any(v.cost for v in tuning.mv.values())
        self._max_moves = np.multiply.outer(
            np.outer([-1, 1], np.arange(1, MAX_MOVES + 1)), [v.max_move for v in tuning.mv.values()]
        )

    def _on_scales(self, tuning: Tuning) -> Tuning:
        transforms = self._model.signals.transforms
        for kind, group in (("cv", tuning.cv), ("mv", tuning.mv)):
            for name in group.keys() & transforms.keys():
                transform = TRANSFORMS[transforms[name]]
                if group[name].max <= transform.low or group[name].min >= transform.high:
                    raise TuningError(f"{kind}.{name}: the model's {transforms[name]} needs room {transform.needs}")
        cv_limits = self._cv.scales.forward(np.array([(v.min, v.max) for v in tuning.cv.values()]).T).T.tolist()
        wanted = [(v.min, v.max, np.nan if v.target is None else v.target) for v in tuning.mv.values()]
        cv = {
            name: replace(
                v, min=low if np.isfinite(v.min) else v.min, max=high, valid=None if name in transforms else v.valid
            )
            for (name, v), (low, high) in zip(tuning.cv.items(), cv_limits, strict=True)
        }
        mv = {
            name: replace(v, min=min(low, high), max=high, max_move=np.inf, target=None if v.target is None else target)
            for (name, v), (low, high, target) in zip(
                tuning.mv.items(), self._mv.forward(np.array(wanted).T).T.tolist(), strict=True
            )
        }
        return replace(tuning, cv=cv, mv=mv)


class _Group:
    """Variables whose transformed values are kept finite: a reading of 0 is news, though it has no logarithm."""

    def __init__(self, model: Model, names: list[str]) -> None:
        signals = model.signals
        self.scales = Scales(signals.transforms, names)
        self._low, self._high = np.full((2, len(names)), [[-np.inf], [np.inf]])
        for index, name in enumerate(names):
            if name in signals.transforms:
                centre, spread = (values[signals.names.index(name)] for values in (model.centre, model.spread))
                self._low[index], self._high[index] = centre - FARTHEST * spread, centre + FARTHEST * spread

    def units(self, values: Array) -> Array:
        """The slope of engineering units over the model's, there."""
        at = np.nan_to_num(self.forward(values))
        step = 1e-6 * (1 + np.abs(at))
        return (self.scales.back(at + step) - self.scales.back(at)) / step

    def forward(self, values: Array) -> Array:
        values = self.scales.forward(values)
        return np.where(values == -np.inf, self._low, np.where(values == np.inf, self._high, values))
