"""What the two controllers on a user's equations share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.controller import Decision, Sample
from controllers.mpc.base import Mpc
from controllers.mpc.objective import Goal
from controllers.mpc.targets import Outlook
from controllers.nonlinear.estimate import Estimate
from controllers.qp.problem import SolveError
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.simulation import Simulation
from identification.user.model import UserModel
from identification.user.traced import ModelFault


class EquationsMpc(Mpc):
    """The samples bring the soft sensor's estimate."""

    _model: UserModel
    _plan: Array | None  # the last sample's, from this one on

    def retune(self, tuning: Tuning) -> None:
        super().retune(tuning)
        model = self._model
        self._dynamics = model.dynamics(tuning.cv)
        self._mv = model.places(tuning.mv)
        self._dv = model.places(model.signals.names[column] for column in self._layout.dv_columns)
        self._drivers = np.concatenate([self._mv, self._dv])
        self._steps = np.arange(1, self._horizon + 1)[:, None]
        self._held = np.minimum(np.arange(self._horizon), self._moves - 1)
        # How each move changes each driver of each step: (horizon, drivers, moves · mv).
        made: Array = np.kron((self._steps > self._times).astype(float), np.diag(self._layout.mv_scale))
        self._reaches = np.pad(made.reshape(self._horizon, len(self._mv), -1), ((0, 0), (0, len(self._dv)), (0, 0)))
        self._linear = Simulation(model, self._horizon)
        self._plan = None

    def _forget(self) -> None:
        super()._forget()
        self._plan = None

    def _decide(self, sample: Sample, held: Array) -> Decision:
        estimate, layout = sample.estimate, self._layout
        if estimate is None:
            raise SolveError("the soft sensor has no estimate")
        values = np.empty(len(self._model.centre))
        values[layout.cv_columns] = estimate.outputs
        values[np.concatenate([layout.mv_columns, layout.dv_columns])] = estimate.point[self._drivers]
        try:
            decision = self._control(sample, estimate, np.tile(values, (self._model.regressors.depth, 1)), held)
        except ModelFault as fault:
            return replace(self._failed(sample, str(fault)), fault=str(fault))
        self._plan = np.concatenate([decision.plan[1:], decision.plan[-1:]]) if sample.active else None
        return decision

    @abstractmethod
    def _control(self, sample: Sample, estimate: Estimate, history: Array, held: Array) -> Decision:
        """`history` is the present, in the rows of the model's linearisation."""

    def _aim(
        self, sample: Sample, history: Array, disturbances: Array, outlook: Callable[[], Outlook]
    ) -> tuple[Array, Goal]:
        return self._goal(sample, self._objective.room(sample), history, disturbances, self._effect, outlook)

    def _effect(self, change: Array) -> Array:
        """What tau_d lets through is taken from the linearisation, since it only has to fade."""
        slopes = self._model.slopes
        return self._linear.propagate(slopes, self._linear.points(change) @ slopes.T)

    def _table(self, plan: Array, disturbances: Array) -> Array:
        """The drivers (horizon, mv + dv)."""
        return np.hstack([plan[self._held], np.broadcast_to(disturbances, (self._horizon, len(self._dv)))])
