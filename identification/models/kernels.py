"""Loops that stand in for numpy's many small calls. They are used only when they are compiled."""

import numpy as np

from identification.compiled import compiled
from identification.dataset import Array, Indices

NEGLIGIBLE = -30.0  # the log of a weight, against the nearest anchor's


@compiled("2", "1", "b1", "1", "2", "3", "3", "3", "3")
def blend(
    points: Array,
    trust: Array,
    with_slopes: bool,
    intercept: Array,
    linear: Array,
    scale: Array,
    limits: Array,
    affinity: Array,
    forms: Array,
) -> tuple[Array, Array, Array]:
    """`ModModel`'s values, its slopes, and the squared distance to the nearest anchor.

    `limits` (outputs, 4, size) holds the offset, low, high and metric. `trust` has an entry for each point, or one.
    """
    outputs, terms, size = scale.shape
    values, far = np.empty((len(points), outputs)), np.zeros(len(points))
    slopes = np.empty((len(points) * with_slopes, outputs, terms))
    z, inside, along, pull, tilt = np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    logs, products, form = np.empty(affinity.shape[2]), np.empty(size * size), np.empty(size * size)
    for p in range(len(points)):
        share = trust[p % len(trust)]
        for o in range(outputs):
            logs[:], squared = 0.0, 0.0
            for i in range(size):
                free = limits[o, 0, i]
                for t in range(terms):
                    free += points[p, t] * scale[o, t, i]
                z[i] = min(max(free, limits[o, 1, i]), limits[o, 2, i])
                inside[i] = z[i] == free
                for a in range(len(logs)):
                    logs[a] += z[i] * affinity[o, i, a]
                along[i] = free
                squared += free * free * limits[o, 3, i]
            top = nearest = logs.max()
            if inside.min() == 0:  # the distance is that of the point itself, and not of where it was clipped to
                nearest = -np.inf
                for a in range(len(logs)):
                    own = 0.0
                    for i in range(size):
                        own += along[i] * affinity[o, i, a]
                    nearest = max(nearest, own)
            far[p] = max(far[p], squared - 2 * nearest)
            for i in range(size):
                for j in range(size):
                    products[i * size + j] = z[i] * z[j]
            total = value = 0.0
            form[:], pull[:], tilt[:] = 0.0, 0.0, 0.0
            for a in range(len(logs)):
                if logs[a] - top > NEGLIGIBLE:
                    weight, own = np.exp(logs[a] - top), 0.0
                    for k in range(size * size):
                        own += forms[o, a, k] * products[k]
                    total, value = total + weight, value + weight * own
                    if with_slopes:
                        for k in range(size * size):
                            form[k] += weight * forms[o, a, k]
                        for i in range(size):
                            pull[i] += weight * own * affinity[o, i, a]
                            tilt[i] += weight * affinity[o, i, a]
            value /= total
            values[p, o] = intercept[o] + share * value
            for t in range(terms):
                values[p, o] += linear[o, t] * points[p, t]
            if with_slopes:
                for i in range(size):
                    along[i] = pull[i] - value * tilt[i]
                    for j in range(size):
                        along[i] += 2 * form[i * size + j] * z[j]
                for t in range(terms):
                    slopes[p, o, t] = linear[o, t]
                    for i in range(size):
                        slopes[p, o, t] += share * along[i] * inside[i] * scale[o, t, i] / total
    return values, slopes, far


@compiled("3", "3", "intp[:, ::1]")
def recur(slopes: Array, pushes: Array, own: Indices) -> Array:
    """`Simulation.propagate`. `own` has the term, the output and the lag of each regressor that is fed back."""
    response = pushes.copy()
    for step in range(len(pushes)):
        for output in range(pushes.shape[1]):
            for index in range(len(own)):
                slope, lag = slopes[step % len(slopes), output, own[index, 0]], own[index, 2]
                if slope != 0 and lag <= step:
                    for column in range(pushes.shape[2]):
                        response[step, output, column] += slope * response[step - lag, own[index, 1], column]
    return response


@compiled("2", "intp[::1]", "intp[::1]", "intp", "f8")
def fades(slopes: Array, own: Indices, places: Indices, size: int, radius: float) -> bool:
    """True if a power of the companion matrix over `radius` has a norm below 1, which proves its poles within that."""
    power = np.zeros((size, size))
    for row in range(size):
        if row >= len(slopes):
            power[row, row - len(slopes)] = 1 / radius
        else:
            for index in range(len(own)):
                power[row, places[index]] = slopes[row, own[index]] / radius
    for _ in range(8):
        power = power @ power
        if np.abs(power).sum() < 1:
            return True
    return False
