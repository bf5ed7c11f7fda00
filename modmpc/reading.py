"""The options of every command that reads data files."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from modmpc.arguments import duration
from modmpc.terminal import fail

if TYPE_CHECKING:
    from db.files.historian import ReadOptions

DayFirst = Annotated[bool, typer.Option("--day-first", help="01/02/2024 is in February.")]
MonthFirst = Annotated[bool, typer.Option("--month-first", help="01/02/2024 is in January.")]
Decimal = Annotated[Literal["point", "comma"] | None, typer.Option(help="The decimal mark, if the file cannot tell.")]
Timezone = Annotated[str | None, typer.Option(metavar="ZONE", help="Of times without an offset, as Europe/Oslo.")]
SheetName = Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook that has several.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="Of a file that is not Unicode, as cp1251.")]
Every = Annotated[str | None, typer.Option(metavar="DURATION", help="Resample, by holding each tag's last value.")]
MaxGap = Annotated[
    str | None, typer.Option(metavar="DURATION", help="The longest silence to hold across. [default: from the data]")
]


def read_options(
    day_first: bool,
    month_first: bool,
    decimal: Literal["point", "comma"] | None,
    timezone: str | None,
    sheet: str | None,
    encoding: str | None,
) -> "ReadOptions":
    from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

    from db.files.historian import ReadOptions

    if day_first and month_first:
        fail("give --day-first or --month-first, not both")
    try:
        zone = ZoneInfo(timezone) if timezone else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        fail(f"--timezone: no zone is named {timezone!r}; they are like Europe/Oslo, America/Chicago and UTC")
    try:
        b"text".decode(encoding or "ascii", "replace")
    except (LookupError, ValueError):
        fail(f"--encoding: no text encoding is named {encoding!r}; they are like cp1251, gbk and shift_jis")
    return ReadOptions("day" if day_first else "month" if month_first else None, decimal, zone, sheet, encoding)


def optional_duration(flag: str, text: str | None) -> float | None:
    return None if text is None else duration(flag, text)


def moment(flag: str, text: str, options: "ReadOptions | None" = None) -> float:
    """Seconds, or an ISO 8601 time."""
    from contextlib import suppress
    from datetime import UTC, datetime
    from math import isfinite

    with suppress(ValueError):
        if isfinite(float(text)):
            return float(text)
    try:
        when = datetime.fromisoformat(text.strip())
    except ValueError:
        fail(f"{flag}: {text!r} is neither seconds nor a time like 2026-01-31T08:00")
    return (when if when.tzinfo else when.replace(tzinfo=(options and options.zone) or UTC)).timestamp()
