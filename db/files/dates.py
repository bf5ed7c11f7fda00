"""Dates and times as historians write them."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from math import nan
from typing import Literal

import numpy as np

from identification.dataset import Array, Mask

Order = Literal["day", "month"]  # which comes first
DAY = 86400.0
EPOCH = date(1970, 1, 1).toordinal()
MONTHS = {
    name: number
    for number, names in enumerate(
        ["jan", "feb", "mar mär mrz", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"],
        start=1,
    )
    for name in names.split()
}
CLOCK = re.compile(
    r"(?:^|[T\s_])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?\s?m\.?)?\s*(z|utc|gmt|(?:utc|gmt)?[+-]\d\d?:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T\s_]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)(Z?)")
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+")
DATE = re.compile(r"(\d{1,4}|[a-zä]{3,9})\.?[-/.\s]+(\d{1,2}|[a-zä]{3,9})(?:st|nd|rd|th)?[-/.,\s]+(\d{1,4})[.,]?")


@dataclass(frozen=True, eq=False)
class Moments:
    """NaN for a cell that is no time."""

    seconds: Array  # since 1970, or since midnight for a time of day alone
    zoned: Mask  # it had an offset, and is in UTC
    dated: bool
    short_years: bool


@lru_cache(maxsize=4096)
def _days(text: str) -> tuple[float, float, bool]:
    """Days since 1970 if the day comes first and if the month does, and whether the year has two digits."""
    text = WEEKDAY.sub("", text.strip().lower()).removesuffix(" at")
    match = DATE.fullmatch(text) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text)
    if match is None:
        return nan, nan, False
    first, second, last = match.groups()

    def days(year: str, month: str, day: str) -> float:
        try:
            full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
            number = MONTHS.get(month[:3]) or int(month)
            return date(full, number, int(day)).toordinal() - EPOCH if len(year) in (2, 4) else nan
        except ValueError:
            return nan

    if len(first) == 4 and first.isdigit():
        return days(first, second, last), days(first, second, last), False
    by_day, by_month = days(last, second, first), days(last, first, second)
    if not (first.isdigit() and second.isdigit()):
        by_day = by_month = by_day if first.isdigit() else by_month
    return by_day, by_month, len(last) == 2 and first.isdigit() and second.isdigit()


def _split(cell: str) -> tuple[str, float, bool]:
    """The date's text, the seconds after its midnight, and whether they are in UTC."""
    if match := CLOCK.search(cell):
        hours, minutes, seconds, half, zone = match.groups()
        hour, minute, second = int(hours), int(minutes), float(seconds.replace(",", ".")) if seconds else 0.0
        if hour > (12 if half else 24) or minute > 59 or second >= 61:
            return "", nan, False
        total = 3600.0 * (hour % 12 + 12 * (half in "pP") if half else hour) + 60 * minute + second
        return cell[: match.start()], total - (_offset(zone) if zone else 0), bool(zone)
    if match := COMPACT.fullmatch(cell):
        return (
            "".join(match.groups()[:3]),
            3600.0 * int(match[4]) + 60 * int(match[5]) + float(match[6]),
            bool(match[7]),
        )
    return cell, 0.0 if cell and not cell.isdigit() else nan, False


@lru_cache(maxsize=64)
def _offset(zone: str) -> float:
    match = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone)
    return 0.0 if match is None else int(f"{match[1]}1") * (3600.0 * int(match[2]) + 60 * int(match[3] or 0))


def kind(cell: str) -> Literal["moment", "date", "clock"] | None:
    text, seconds, _ = _split(cell)
    if np.isnan(seconds) or (text and np.isnan(_days(text)[:2]).all()):
        return None
    return "clock" if not text else "date" if text == cell else "moment"


def parse(cells: list[str]) -> dict[Order, Moments]:
    """Both readings. They are the same but for dates like 01/02/2024."""
    table, clock = np.empty((len(cells), 5)), lru_cache(maxsize=2**17)(_split)

    def read(cell: str) -> tuple[float, ...]:
        """Dates and times of day both repeat, so where the two come apart easily each is parsed once."""
        text, _, rest = (cell[:10], "", cell[11:]) if cell[10:11] == "T" else cell.partition(" ")
        more, seconds, zoned = clock(rest)
        if more or seconds != seconds:
            text, seconds, zoned = _split(cell)
        return *_days(text), seconds, zoned

    for start in range(0, len(cells), 50_000):
        part = cells[start : start + 50_000]
        table[start : start + len(part)] = list(map(read, part))
    dated = not np.isnan(table[:, :2]).all()
    if not dated:
        table[:, :2] = [[0.0] if kind(cell) == "clock" else [nan] for cell in cells] or 0.0
    short, seconds, zoned = table[:, 2].any(), table[:, 3], table[:, 4] > 0
    orders: tuple[Order, Order] = "day", "month"
    return {order: Moments(table[:, i] * DAY + seconds, zoned, dated, bool(short)) for i, order in enumerate(orders)}
