"""A bank made from linear systems that the user knows, in place of data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from identification.dataset import Array, IdentificationError, Signals
from identification.models.arx import ArxModel
from identification.models.bank import Bank, closeness
from identification.models.model import LONGEST_LAG, Regressors
from identification.models.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Typed:
    """One model. Each system is keyed by its field in the file, and gives the outputs in those columns."""

    operating_point: Array  # (variables,) a steady state
    systems: Mapping[str, tuple[Sequence[int], StateSpace]]


def typed_bank(
    signals: Signals, members: Mapping[str, Typed], scheduling: Sequence[str] | None, scales: Array, spans: Array
) -> Bank:
    """A variable's typical change is its `scales`, else its spread over the operating points, else its `spans`.

    Both are (variables,), with NaN where they are not known.
    """
    outputs = len(signals.outputs)
    equations = [_equations(signals, member) for member in members.values()]
    # Every variable is read, so that any can tell the regions apart.
    terms = {term for found in equations for term in found} | {(column, 1) for column in range(len(signals.names))}
    regressors = Regressors(tuple(sorted(terms)))
    slopes = np.array([[found.get(term, np.zeros(outputs)) for term in regressors.terms] for found in equations]).mT
    points = np.array([member.operating_point for member in members.values()])
    intercepts = points[:, :outputs] - np.vecdot(slopes, points[:, None, regressors.columns])

    differs = np.ptp(points, axis=0) > 0
    spread = np.where(np.isnan(scales), np.where(differs, points.std(axis=0), spans), scales)
    middle = int(np.square((points - points.mean(axis=0))[:, differs] / spread[differs]).sum(axis=1).argmin())
    spread = _spread(signals, list(members.values())[middle], spread)
    if scheduling is None:
        counts = differs & (np.arange(len(differs)) < outputs) if differs[:outputs].any() else differs
    else:
        counts = np.isin(signals.names, scheduling) & differs
    linear = ArxModel(signals, regressors, points[middle], spread, intercepts[middle], slopes[middle])
    return Bank(linear, tuple(members), points, closeness(points, counts / spread), intercepts, slopes)


def _equations(signals: Signals, member: Typed) -> dict[tuple[int, int], Array]:
    outputs, drivers = len(signals.outputs), len(signals.names) - len(signals.outputs)
    found: dict[tuple[int, int], Array] = {}
    for key, (rows, system) in member.systems.items():
        if not system.radius < 1 - 1e-7:
            raise IdentificationError(f"{key}: it is unstable or integrates, and only stable models are supported")
        try:
            regressors, slopes = system.equations(drivers)
        except IdentificationError as error:
            raise IdentificationError(f"{key}: {error}") from None
        if regressors.depth > LONGEST_LAG:
            raise IdentificationError(f"{key}: its dead time is too long for this sample time")
        columns = [*rows, *range(outputs, outputs + drivers)]
        for (column, lag), slope in zip(regressors.terms, slopes.T, strict=True):
            found.setdefault((columns[column], lag), np.zeros(outputs))[list(rows)] += slope
    return found


def _spread(signals: Signals, member: Typed, known: Array) -> Array:
    """Where it is not known: for an output, what the inputs' typical changes do; for a disturbance, the reverse."""
    outputs, inputs = len(signals.outputs), len(signals.inputs)
    gains = np.zeros((outputs, len(known) - outputs))
    for rows, system in member.systems.values():
        z = np.exp(1j * np.r_[0, np.geomspace(1e-3, np.pi, 30)])
        gains[list(rows)] = np.abs(system.frequency_response(z, gains.shape[1])).max(axis=0)
    spread = np.where(known > 0, known, np.nan)
    moved = slice(outputs, outputs + inputs)
    spread[moved] = np.nan_to_num(spread[moved], nan=1.0)
    reach = np.linalg.norm(gains[:, :inputs] * spread[moved], axis=1)
    spread[:outputs] = np.where(np.isnan(spread[:outputs]), np.where(reach > 0, reach, 1.0), spread[:outputs])
    effect = (gains / spread[:outputs, None]).max(axis=0)
    spread[outputs:] = np.where(np.isnan(spread[outputs:]), 1 / np.where(effect > 0, effect, 1.0), spread[outputs:])
    return spread
