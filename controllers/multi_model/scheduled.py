"""Weights by operating region that follow the plan, in place of the paper's, which hold over the horizon."""

from collections.abc import Callable
from dataclasses import replace

from controllers.controller import Decision, Sample
from controllers.mpc.objective import Goal, Room
from controllers.mpc.targets import Outlook
from controllers.multi_model.estimator import BankEstimator
from controllers.multi_model.prediction import BankPredictor
from controllers.three_dof import ThreeDofMpc
from controllers.tuning import Tuning
from identification.dataset import Array
from identification.models.model import Model
from identification.regions import as_bank


class ScheduledWeightsMpc(ThreeDofMpc):
    """The blended bank is a nonlinear model, and is optimised as one. Under mMPC each member keeps the limits too.

    Where the gain changes severalfold within one step of the set-point, fixed weights do no better than one model.
    """

    def __init__(self, model: Model, tuning: Tuning) -> None:
        self._bank = as_bank(model)
        super().__init__(self._bank, tuning)

    def retune(self, tuning: Tuning) -> None:
        super().retune(replace(tuning, weighting="region"))
        self._members = BankPredictor(self._bank, self._layout, self._horizon, self._times)

    def _forget(self) -> None:
        super()._forget()
        self._each: BankEstimator | None = None

    def _decide(self, sample: Sample, held: Array) -> Decision:
        values = self._values(sample, self._each is None)
        if self._each is None:
            self._each = BankEstimator(self._bank, values, self._layout.mv_columns)
        else:
            self._each.update(values, self._correction, "output")
        decision = super()._decide(sample, held)
        assert self._estimator is not None
        weights = self._bank.validity(self._estimator.point[None])[0]
        return replace(decision, weights=dict(zip(self._bank.names, weights.tolist(), strict=True)))

    def _goal(
        self,
        sample: Sample,
        room: Room,
        history: Array,
        disturbances: Array,
        effect: Callable[[Array], Array],
        outlook: Callable[[], Outlook],
    ) -> tuple[Array, Goal]:
        now, goal = super()._goal(sample, room, history, disturbances, effect, outlook)
        if self._tuning.formulation != "mmpc" or not self._objective.has_limits or self._each is None:
            return now, goal
        free = self._members.free(self._each, disturbances, "output")
        return now, replace(goal, members=(free, self._members.response))
