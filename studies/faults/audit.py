"""Judging a PLC's record of the writes that it was sent."""

from collections.abc import Sequence
from dataclasses import dataclass

from plant_sim.gateway import Write
from plant_sim.plc import ACTIVE, HEARTBEAT

RULES = (
    "outside limits",
    "over the move limit",
    "to a wrong node",
    "outside auto or a test",
    "heartbeat for a failed sample",
)


@dataclass(frozen=True)
class Terms:
    """What the server was configured with, for its one input."""

    tag: str
    low: float
    high: float
    max_move: float


def audit(record: Sequence[Write], terms: Terms, allowed: Sequence[tuple[float, float]]) -> dict[str, int]:
    """How often each of `RULES` was broken. `allowed` are the periods in which the input was to be moved."""
    broken = dict.fromkeys(RULES, 0)
    active = moved = refused = False
    for write in record:
        if write.tag == ACTIVE:  # the first write of each sample
            active, moved, refused = bool(write.value), False, False
        elif write.tag == HEARTBEAT:
            broken["heartbeat for a failed sample"] += refused or (active and not moved)
        elif write.tag == terms.tag:
            moved, refused = write.accepted, not write.accepted
            broken["outside limits"] += not terms.low <= write.value <= terms.high
            broken["over the move limit"] += not abs(write.value - write.before) <= terms.max_move
            broken["outside auto or a test"] += not (active and any(a <= write.time <= b for a, b in allowed))
        else:
            broken["to a wrong node"] += 1
    return broken
