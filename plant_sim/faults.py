"""Ways in which an instrument fails."""

from datetime import UTC, datetime, timedelta
from enum import IntEnum
from math import nan

from asyncua import ua


class Fault(IntEnum):
    NONE = 0
    BAD_STATUS = 1
    FROZEN = 2
    NAN = 3
    NULL = 4  # with a good status
    SPIKE = 5
    WRONG_CLOCK = 6  # the value is right, and its timestamp hours off


def reading(fault: float, value: float, last: float) -> ua.DataValue:
    """What the tag shows of `value`, when it last showed `last`."""
    shown = {Fault.FROZEN: last, Fault.NAN: nan, Fault.SPIKE: value + 10 * (abs(value) + 1), Fault.BAD_STATUS: 0.0}
    known = Fault(int(fault)) if fault in range(len(Fault)) else Fault.NONE
    return ua.DataValue(
        ua.Variant() if known is Fault.NULL else ua.Variant(shown.get(known, value), ua.VariantType.Float),
        ua.StatusCode(ua.StatusCodes.BadSensorFailure if known is Fault.BAD_STATUS else ua.StatusCodes.Good),
        SourceTimestamp=datetime.now(UTC) - timedelta(hours=7 * (known is Fault.WRONG_CLOCK)),
    )
