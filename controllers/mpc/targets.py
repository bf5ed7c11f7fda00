"""Where inputs with a target come to rest."""

import numpy as np
from scipy.optimize import lsq_linear

from controllers.mpc.layout import Layout
from controllers.tuning import Tuning
from identification.dataset import Array

SETPOINT_PRIORITY = 1e4
RESTRAINT = 1e-3  # on an input without a target, so that the answer is unique


def resting_inputs(
    tuning: Tuning, layout: Layout, inputs: Array, bounds: tuple[Array, Array], gain: Array, error: Array
) -> Array:
    """The inputs nearest to their targets among those that meet the set-points.

    `inputs` leave the outputs `error` short of their set-points (NaN without one), and `gain` (cv, mv) holds
    there. Pulling towards the raw target, as the paper's equation 13 does, would leave the outputs an offset.
    """
    mv = tuning.mv.values()
    target = np.array([now if v.target is None else v.target for v, now in zip(mv, inputs, strict=True)])
    pull = np.array([RESTRAINT if v.target is None else 1.0 for v in mv])
    tracked = ~np.isnan(error)
    weight = SETPOINT_PRIORITY * np.array([v.weight for v in tuning.cv.values()]) / layout.cv_scale
    low, high = (np.array(bounds) - inputs) / layout.mv_scale
    change = lsq_linear(
        np.vstack([(gain * weight[:, None] * layout.mv_scale)[tracked], np.diag(pull)]),
        np.concatenate([(error * weight)[tracked], pull * (target - inputs) / layout.mv_scale]),
        (low, np.maximum(high, low + 1e-12)),
        method="bvls",
    ).x
    return inputs + change * layout.mv_scale
