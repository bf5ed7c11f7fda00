"""Every member's prediction over the horizon, in one pass."""

import numpy as np

from controllers.mpc.layout import Layout
from controllers.multi_model.estimator import BankEstimator
from controllers.tuning import Upsets
from identification.dataset import Array, Indices
from identification.models.bank import Bank
from identification.simulation import Simulation, solve_band, step_response


class BankPredictor:
    """Equation 6. `response` (members, horizon, cv, moves · mv) is for moves in units of `mv_scale`."""

    def __init__(self, bank: Bank, layout: Layout, horizon: int, times: Indices) -> None:
        self._bank, self._layout = bank, layout
        self._simulation = simulation = Simulation(bank, horizon)
        self._band = np.vstack([simulation.band(each).copy() for each in bank.slopes])
        self._depth = bank.regressors.depth
        self._steps = np.arange(1, horizon + 1)[:, None]
        self._rows = np.minimum(np.arange(self._depth + horizon), self._depth - 1)
        outputs = len(layout.cv_columns)
        first = np.array([step_response(bank.member(index), horizon) for index in range(len(bank.names))])
        first = first[:, :, layout.cv_columns][..., layout.mv_columns - outputs] * layout.mv_scale
        # A later move has the first one's response, delayed.
        first = np.concatenate([0 * first[:, :1], first], axis=1)
        delayed = first[:, np.maximum(self._steps - times, 0)]
        self.response = delayed.transpose(0, 1, 3, 2, 4).reshape(len(first), horizon, outputs, -1)

    def free(self, estimator: BankEstimator, disturbances: Array, upsets: Upsets) -> Array:
        """The outputs (members, horizon, cv) if the inputs are held."""
        layout, now = self._layout, self._depth - 1
        tables = estimator.history.take(self._rows, axis=1)
        tables[:, now:-1, layout.dv_columns] = disturbances
        tables[:, now + 1 :, : len(layout.cv_columns)] = 0.0
        pushes = self._bank.each(self._simulation.points(tables)) + estimator.bias[:, None]
        ramp = self._steps * estimator.drift[:, None]
        outputs = solve_band(self._band, pushes + ramp) if upsets == "state" else solve_band(self._band, pushes) + ramp
        return outputs.take(layout.cv_columns, axis=2)

    def effect(self, weights: Array, change: Array) -> Array:
        """The weighted change of the outputs (horizon, outputs) that a change of a table's known cells causes."""
        return weighted(weights, solve_band(self._band, self._simulation.points(change) @ self._bank.slopes.mT))


def weighted(weights: Array, each: Array) -> Array:
    """Equation 8."""
    return (weights @ each.reshape(len(weights), -1)).reshape(each.shape[1:])
