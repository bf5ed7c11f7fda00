"""What data would tell of a plant, found from its equations: typical changes, and a linear model."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy.linalg import svd

from identification.dataset import Array, IdentificationError, Indices, Signals
from identification.models.arx import ArxModel
from identification.models.state_space import StateSpace
from identification.user.dynamics import Dynamics, magnitudes
from identification.user.equations import Equations
from identification.user.model import Unknown, UserModel
from identification.user.paths import Slopes
from identification.user.traced import ModelFault

LENGTH, PIECE = 200, 10  # samples
SLOWEST = 1 - 1 / LENGTH  # the pole that stands in for an integrator. An unstable one is mirrored
STILL = 1e-6  # of a state's size, in one sample
RUNAWAY = 100  # times the linear response
ORDERS = (12, 8, 6, 4, 3, 2, 1)


def starting_point(equations: Equations, sample_time: float) -> Array:
    """The file's own. Raises `ModelFault` if the model fails there."""
    point = np.array(equations.traced.start)
    if fault := equations.fault(point):
        raise fault
    return Dynamics(equations, sample_time, np.arange(0)).at_rest(point) if equations.traced.start_at_rest else point


def survey(
    equations: Equations, signals: Signals, limits: Mapping[str, tuple[float, float]], unknowns: Mapping[str, Unknown]
) -> UserModel:
    """Each input is stepped up and down by a quarter of its `limits`, and the smaller response counts.

    The larger one may be a runaway, which is no typical change.
    """
    assert signals.sample_time
    traced, count = equations.traced, equations.states
    wanted = np.array([list(traced.outputs).index(name) for name in signals.outputs])
    dynamics = Dynamics(equations, signals.sample_time, wanted)
    start = starting_point(equations, signals.sample_time)
    for name, unknown in unknowns.items():
        if unknown.start is not None:
            start[equations.places[name]] = unknown.start
    drivers = signals.inputs + signals.disturbances
    places = np.array([equations.places[name].start for name in drivers])
    sizes = magnitudes(equations)
    ends = np.array([limits.get(name, traced.ranges.get(name, (-np.inf, np.inf))) for name in drivers])
    spans = np.ptp(ends, axis=1)
    spread = np.where(np.isfinite(spans) & (spans > 0), spans / 4, 0.05 * sizes[places])
    rest = np.clip(start[places], *ends.T)

    with np.errstate(all="ignore"):
        first = dynamics.path(start, places, rest[None])
        base = _run(dynamics, first.ends[0], places, rest, sizes)
        changes = np.zeros((len(signals.inputs), 2, count + len(wanted)))
        for index, side in np.ndindex(changes.shape[:2]):
            moved = np.clip(rest + np.eye(len(rest))[index] * spread * (2 * side - 1), *ends.T)
            other = _run(dynamics, first.ends[0], places, moved, sizes)
            changes[index, side] = np.abs(other - base).max(axis=0)
        floor = 1e-3 * changes.max(axis=1, keepdims=True)  # a side on which a limit leaves no room says nothing
        typical = np.where(changes > floor, changes, changes.max(axis=1, keepdims=True)).min(axis=1).max(axis=0)
        typical = np.where(typical > 0, typical, 0.01 * np.append(sizes[:count], np.abs(base[0, count:]) + 1e-9))
        for place in equations.places.values():
            if place.stop <= count:
                typical[place] = typical[place].max()
        # Where the plant settles, unless nothing responds there any more, as at the end of a batch.
        last = first
        with suppress(ModelFault):
            last = dynamics.path(np.concatenate([base[-1, :count], start[count:]]), places, rest[None])
        for path in (last, first):
            response, settles = _impulses(dynamics.slopes(path, places))
            response = response * spread
            linear = np.abs(response.cumsum(axis=0)[..., : len(signals.inputs)]).max(axis=(0, 2))
            if settles and (linear / typical)[count:].min() > 0.05:
                break
        if not settles:  # then both responses may be runaways
            typical = np.where((linear > 0) & ~(typical < RUNAWAY * linear), linear, typical)
        response = response[:, count:] / typical[count:, None]
    for index in np.flatnonzero(~np.isfinite(spans)):  # a share of a temperature in kelvin is far too much
        excess = max(np.abs(response[..., index].cumsum(axis=0)).max(), 1.0)
        spread[index], response[..., index] = spread[index] / excess, response[..., index] / excess
    centre = np.concatenate([path.outputs[0], path.ends[0, places]])
    reduced = _reduced(signals, response, centre, np.concatenate([typical[count:], spread]))
    return UserModel(
        **vars(reduced),
        equations=equations,
        start=start,
        unknowns=unknowns,
        state_spread=typical[:count],
        settles=settles,
    )


def _run(dynamics: Dynamics, point: Array, places: Indices, values: Array, sizes: Array) -> Array:
    """The states and the outputs (LENGTH, both), held from where they settle or the model fails."""
    count = dynamics.states
    rows = [np.concatenate([point[:count], dynamics.outputs(point)])]
    with suppress(ModelFault):
        while len(rows) < LENGTH:
            path = dynamics.path(point, places, values[None])
            point = path.ends[0]
            rows.append(np.concatenate([point[:count], path.outputs[0]]))
            if len(rows) > PIECE and (np.abs(rows[-1] - rows[-PIECE])[:count] < STILL * sizes[:count]).all():
                break
    return np.array(rows)[np.minimum(np.arange(LENGTH), len(rows) - 1)]


def _impulses(slopes: Slopes) -> tuple[Array, bool]:
    """The impulse response (samples, states + outputs, drivers), made to fade, and whether it fades by itself."""
    radius = np.abs(np.linalg.eigvals(slopes.a[0])).max()
    settles = bool(radius < 1 - 1e-6)
    a, state = slopes.a[0] * (1.0 if settles else min(SLOWEST, 1 / radius) / radius), slopes.b[0]
    response = []
    for _ in range(2 * LENGTH):
        response.append(np.vstack([state, slopes.c[0] @ state]))
        state = a @ state
    response[0][len(a) :] += slopes.d[0]
    return np.array(response), settles


def _reduced(signals: Signals, response: Array, centre: Array, spread: Array) -> ArxModel:
    """The standardised response, reduced to a few states by Ho and Kalman's method."""
    _, outputs, drivers = response.shape
    rows, columns = np.arange(LENGTH)[:, None], np.arange(LENGTH // 4)
    hankel, shifted = (
        response[rows + columns + shift].transpose(0, 2, 1, 3).reshape(LENGTH * outputs, -1) for shift in (0, 1)
    )
    left, values, right = svd(hankel, full_matrices=False)
    if not values[0] > 0:
        raise IdentificationError("no input moves any output; check the equations, and the states that they start from")
    for order in ORDERS:
        root = np.sqrt(values[: min(order, np.count_nonzero(values > 1e-5 * values[0]))])
        u, v = left[:, : len(root)], right[: len(root)]
        a = u.T @ shifted @ v.T / np.outer(root, root)
        system = StateSpace.discrete(a, root[:, None] * v[:, :drivers], u[:outputs] * root, [0] * drivers)
        with suppress(IdentificationError):
            if system.radius < 1:
                regressors, slopes = system.equations(drivers)
                slopes = slopes * spread[:outputs, None] / spread[regressors.columns]
                intercept = centre[:outputs] - slopes @ centre[regressors.columns]
                return ArxModel(signals, regressors, centre, spread, intercept, slopes)
    raise IdentificationError("the model is too slow for this sample time; sample it more slowly")
