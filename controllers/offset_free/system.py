"""Any model as a state-space system with integrating disturbances."""

import numpy as np

from identification.dataset import Array
from identification.models.arx import linear_part
from identification.models.model import Model
from identification.models.subspace import Augmented, SubspaceModel

NOISE = 0.01  # standard deviations. Only its ratio to the disturbance's matters


def augmented(model: Model, level_gains: Array) -> Augmented:
    """A subspace model's own. Otherwise the linear part, with the noise whose Kalman filter has those gains."""
    if isinstance(model, SubspaceModel):
        return model.system
    regressors, outputs, variables = model.regressors, len(level_gains), len(model.centre)
    slopes = linear_part(model).slopes * model.spread[regressors.columns] / model.spread[:outputs, None]
    # The observer form: block i of the state is what the past adds to the output i samples from now.
    by_lag = np.zeros((regressors.depth, outputs, variables))
    by_lag[regressors.lags - 1, :, regressors.columns] = slopes.T
    own, b = np.hsplit(by_lag.reshape(-1, variables), [outputs])
    a = np.eye(len(b), k=outputs)
    a[:, :outputs] = own
    variances = np.concatenate([np.zeros(len(a)), level_gains**2, np.maximum(1 - level_gains, 1e-6)])
    return Augmented.with_output_disturbances(a, b, np.eye(outputs, len(a)), NOISE**2 * np.diag(variances))
