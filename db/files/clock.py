"""A sheet's time columns, as seconds."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from db.files import dates, numbers
from db.files.layout import TIME_NAME, Layout, plain
from db.files.sheet import Sheet
from db.files.textfile import FileError
from identification.dataset import Array, Indices

Clock = Literal["utc", "local", "seconds"]  # local times have no zone, and seconds no date
SECONDS = {None: 1.0, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
HOUR, LATEST = 3600.0, 2.5e11


@dataclass(frozen=True, eq=False)
class Times:
    """For the rows of data. NaN is a cell that is no time."""

    seconds: Array
    clock: Clock
    note: str | None = None


def read_times(sheet: Sheet, layout: Layout, columns: tuple[int, ...], order: dates.Order | None) -> Times:
    name = layout.header[columns[0]]
    cells = sheet.columns[columns[0]][layout.start :].tolist()
    if len(columns) > 1:
        cells = [
            f"{day} {time}" if day and time else ""
            for day, time in zip(cells, sheet.columns[columns[1]][layout.start :].tolist(), strict=True)
        ]

    def fail(row: int | np.intp, problem: str) -> FileError:
        return sheet.fail(layout.start + int(row), columns[0], name, problem)

    if not any(map(dates.kind, cells[:200])) and any(map(numbers.is_number, cells[:200])):
        found, named = numbers.evidence(cells), TIME_NAME.fullmatch(plain(name))
        if list(found) == [None]:
            raise fail(found[None], "may have a decimal comma or a thousands mark; save it without either")
        values = numbers.parse(cells, "comma" if "comma" in found else "point")
        unit, known = named[1] if named else None, values[~np.isnan(values)]
        if (
            unit is None
            and len(known) > 1
            and 2e4 < known[0] < 8e4
            and 0 < abs(np.median(np.diff(np.unique(known)))) < 0.05
        ):
            raise fail(
                0, "may be a spreadsheet's count of days, not seconds; format it as a date, or give --sample-time"
            )
        for row in np.flatnonzero(np.abs(values * SECONDS[unit]) > LATEST)[:1]:
            raise fail(row, "is too many seconds; if these are milliseconds, name the column time_ms")
        return Times(values * SECONDS[unit], "seconds")

    readings = dates.parse(cells)
    day, month = (np.isnan(readings[first].seconds) for first in ("day", "month"))
    differ = np.flatnonzero((readings["day"].seconds != readings["month"].seconds) & ~(day & month))
    only_day, only_month = np.flatnonzero(month & ~day), np.flatnonzero(day & ~month)
    if order is None and len(differ) and bool(len(only_day)) == bool(len(only_month)):
        if len(only_day):
            raise fail(only_month[0], "has the month first, where other rows have the day")
        raise fail(differ[0], "may have the day or the month first; say which with --day-first or --month-first")
    order = order or ("month" if len(only_month) else "day")
    for row in (only_month if order == "day" else only_day)[:1]:
        raise fail(row, f"cannot have the {order} first")
    moments = readings[order]
    good = np.flatnonzero(~np.isnan(moments.seconds))
    for row in good[moments.zoned[good] != moments.zoned[good[:1]]][:1]:
        raise fail(row, "differs from the first row in having an offset from UTC")
    if moments.short_years:
        for row in good[1:][np.abs(np.diff(moments.seconds[good])) > 360 * dates.DAY][:1]:
            raise fail(row, "is a year from the row before, so its two digits may not be the year; write four")
    if not moments.dated:  # times of day, which start anew at midnight
        moments.seconds[good] = np.unwrap(moments.seconds[good], period=dates.DAY)
    clock: Clock = "seconds" if not moments.dated else "utc" if moments.zoned.any() else "local"
    return Times(moments.seconds, clock, f"dates have the {order} first" if len(differ) else None)


def repeated_hour(local: Array) -> Indices:
    """The rows at which one tag's clock, which otherwise runs one way, goes back by up to an hour at night."""
    steps = np.diff(local)
    steps *= np.sign(np.median(steps[steps != 0])) if steps.any() else 1
    back = np.flatnonzero(steps < 0)
    if len(back) > 1 + np.ptp(local) / (300 * dates.DAY):  # the rows are in no order
        return back[:0]
    at_night = (local[back] + HOUR) % dates.DAY < 5 * HOUR
    return back[at_night & (steps[back] >= -HOUR) & (steps[back] <= -HOUR / 2)] + 1


def to_utc(local: Array, zone: ZoneInfo) -> Array:
    """One tag's times, in the file's order. Of an hour that comes twice, the order tells which is which."""
    quarters, index = np.unique(local // 900, return_inverse=True)
    moments = [datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    offsets = np.array(
        [
            [(m.replace(tzinfo=zone, fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1)]
            for m in moments
        ]
    )[index]
    second_time, backwards = np.zeros(len(local), dtype=bool), local[-1] < local[0]
    latest: dict[float, float] = {}
    for row in np.flatnonzero(offsets[:, 0] > offsets[:, 1])[:: -1 if backwards else 1]:
        night = (local[row] + 12 * HOUR) // dates.DAY
        second_time[row] = local[row] <= latest.get(night, -np.inf)
        latest[night] = np.inf if second_time[row] else local[row]
    return local - np.where(second_time, offsets[:, 1], offsets[:, 0])
