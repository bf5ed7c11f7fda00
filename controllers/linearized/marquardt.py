"""Levenberg-Marquardt on inputs that a hyperbolic tangent keeps within their limits (Annex B, equations 6 and 7)."""

from math import atanh, tanh

import numpy as np

from controllers.linearized.criteria import Term
from controllers.mpc.objective import Goal
from identification.dataset import Array
from identification.user.traced import ModelFault

ITERATIONS = 60
EDGE = 0.999  # where a start on a limit is put, since the tangent has no slope at the limit itself
LONGEST_STEP = 2.0
SETTLED = 1e-4  # of a typical move


def minimise(cost: Term, goal: Goal, scale: Array, start: Array) -> Array:
    """The moves, from those of `start`, in units of `scale`."""
    room = goal.room
    bounds = (np.array([room.low, room.high, room.fall, room.rise]) / scale).transpose(2, 1, 0).tolist()
    p = _unconstrained(bounds, start.reshape(-1, len(scale)).cumsum(axis=0))
    x, slopes = _constrained(bounds, p)
    value, gradient, hessian = cost(x)
    damping = 1e-6
    for _ in range(ITERATIONS):
        # Where the gradient presses an input on its limit, the tangent's own curvature is what ends the steps.
        pressed = gradient @ slopes
        curvature = slopes.T @ hessian @ slopes + np.diag(np.maximum(-2 * np.tanh(p) * pressed, 0) + damping)
        step = np.linalg.solve(curvature, -pressed)
        step *= min(1.0, LONGEST_STEP / (np.abs(step).max() + 1e-300))
        other, other_slopes = _constrained(bounds, p + step)
        try:
            found = cost(other)
        except ModelFault:
            found = np.inf, gradient, hessian
        moved = np.abs(other - x).max()
        if found[0] <= value:
            p, x, slopes, (value, gradient, hessian), damping = p + step, other, other_slopes, found, damping / 10
        else:
            damping = max(10 * damping, 1e-4 * curvature.diagonal().mean())
        if moved < SETTLED or goal.overdue():
            break
    return x


def _window(bound: list[float], before: float) -> tuple[float, float, float, float]:
    """Its middle and its half width, and the slope of each end with respect to the input before.

    The paper misprints the upper end, which takes the smaller of the two limits.
    """
    low, high, fall, rise = bound
    top = max(min(high, before + rise), before + fall)
    bottom = min(max(low, before + fall), top)
    return (top + bottom) / 2, (top - bottom) / 2, float(bottom != low), float(top != high)


def _constrained(bounds: list[list[list[float]]], p: Array) -> tuple[Array, Array]:
    """The moves, and d moves / d p."""
    count = len(bounds)
    x, slopes, values = np.empty(len(p)), np.empty((len(p), len(p))), p.tolist()
    for column, steps in enumerate(bounds):
        level, row = 0.0, np.zeros(len(p))
        for step, bound in enumerate(steps):
            index = step * count + column
            middle, half, lower, upper = _window(bound, level)
            share = tanh(values[index])
            slopes[index] = row * ((lower * (1 - share) + upper * (1 + share)) / 2 - 1)
            slopes[index, index] = half * (1 - share * share)
            x[index] = middle + half * share - level
            level, row = level + x[index], row + slopes[index]
    return x, slopes


def _unconstrained(bounds: list[list[list[float]]], plan: Array) -> Array:
    p = np.zeros(plan.shape)
    for column, steps in enumerate(bounds):
        level = 0.0
        for step, bound in enumerate(steps):
            middle, half, _, _ = _window(bound, level)
            share = min(max((plan[step, column] - middle) / half, -EDGE), EDGE) if half else 0.0
            p[step, column], level = atanh(share), middle + half * share
    return p.ravel()
