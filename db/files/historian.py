"""The one reader of data files: any historian's export, as a series for each tag."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from db.files import numbers
from db.files.clock import Clock, Times, read_times, repeated_hour, to_utc
from db.files.dates import Order
from db.files.layout import GOOD, Layout, Source, plain, recognise
from db.files.sheet import PROBE, Sheet, read_sheet
from db.files.textfile import FileError
from identification.dataset import Array, Indices, Mask

MARKER = re.compile(r"\$.*\$")  # such as WinCC's $RT_OFF$
# What historians and spreadsheets write where they have no value.
NO_VALUE = re.compile(r"#.+|bad\b.*|.*(?:timeout|no data|fail|failed|shutdown|offline|intf shut|pt created|scan off)")


@dataclass(frozen=True)
class ReadOptions:
    order: Order | None = None
    decimal: numbers.Decimal | None = None
    zone: ZoneInfo | None = None
    sheet: str | None = None
    encoding: str | None = None  # of a file that is in no form of Unicode
    timed: bool = True  # false takes a table's rows as evenly spaced, whatever its times
    strict: bool = False  # a cell that is neither a number nor a historian's word for none is an error


@dataclass(frozen=True, eq=False)
class Series:
    """Oldest first, with one value for each time. NaN is a bad value."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Recording:
    tags: dict[str, Series]
    clock: Clock | None  # None if the times are only the rows' numbers
    notes: list[str] = field(default_factory=list)  # what was recognised and what was dropped


def read(path: Path, tags: Sequence[str], options: ReadOptions, missing_ok: bool = False) -> Recording:
    """Those tags, in any letter case, or without any, all that hold numbers."""
    return _Reader(read_sheet(path, options.sheet, options.encoding), tags, options).recording(missing_ok)


class _Reader:
    def __init__(self, sheet: Sheet, wanted: Sequence[str], options: ReadOptions) -> None:
        self._sheet, self._wanted, self._options = sheet, wanted, options
        self._layout: Layout = recognise(sheet, wanted)
        self._notes = [f"{sheet.form}, {self._layout.form}", *sheet.doubts]
        self._dropped: Counter[str] = Counter()
        self._clocks: set[Clock | None] = set()
        self._times, self._values = cache(self._read_times), cache(self._read_values)
        self._rows = self._data_rows()

    def recording(self, missing_ok: bool) -> Recording:
        offered = self._offered()
        chosen = {name: found for name in self._wanted if (found := self._pick(offered, name, missing_ok))}
        for name, source, rows in () if self._wanted else offered:
            if sum(name == other[0] for other in offered) > 1:
                raise FileError(f"{self._sheet.path} has several columns named {name!r}; rename all but one")
            chosen[name] = source, rows
        tags = {}
        for name, (source, rows) in chosen.items():
            if self._wanted or not np.isnan(self._values(source.value)[rows]).all():
                tags[name] = self._series(name, source, rows)
            else:
                self._notes.append(f"{name} has no numbers, and is left out")
        if not tags:
            raise FileError(
                f"{self._sheet.path} has no column of numbers" + " for this loop" * missing_ok + self._known(offered)
            )
        if len(self._clocks) > 1:
            raise FileError(f"{self._sheet.path}: its time columns are not all of one kind")
        self._notes += [f"{what}: {count}" for what, count in self._dropped.items() if count]
        return Recording(tags, self._clocks.pop(), list(dict.fromkeys(self._notes)))

    def _column(self, column: int) -> np.ndarray:
        return self._sheet.columns[column][self._layout.start :]

    def _fail(self, row: int | np.intp, column: int, problem: str) -> FileError:
        return self._sheet.fail(self._layout.start + int(row), column, self._layout.header[column], problem)

    def _data_rows(self) -> Indices:
        """All but repeats of the header. A row with more cells than the header may have split a decimal comma."""
        header = self._layout.header
        width = max(column for column, name in enumerate(header) if name) + 1
        for column in range(len(header) - 1, width - 1, -1):
            for row in np.flatnonzero(self._column(column) != "")[:1]:
                line = self._sheet.lines[self._layout.start + row]
                raise FileError(f"{self._sheet.path}, line {line}: {column + 1} cells, but the header has {width}")
        repeats = np.all([self._column(column) == name for column, name in enumerate(header)], axis=0)
        return np.flatnonzero(~repeats)

    def _offered(self) -> list[tuple[str, Source, Indices]]:
        offered = []
        for source in self._layout.sources:
            if source.tag is None:
                offered.append((source.name, source, self._rows))
                continue
            codes: dict[str, int] = {}
            index = np.array(
                [codes.setdefault(n, len(codes)) for n in self._column(source.tag)[self._rows].tolist()], dtype=int
            )
            groups = np.split(self._rows[np.argsort(index, kind="stable")], np.cumsum(np.bincount(index))[:-1])
            for name, rows in zip(codes, groups, strict=False):
                if name and not MARKER.fullmatch(name):
                    offered.append((name, source, rows))
                else:
                    self._dropped["rows dropped that name no tag"] += len(rows)
        return offered

    def _pick(
        self, offered: list[tuple[str, Source, Indices]], name: str, missing_ok: bool
    ) -> tuple[Source, Indices] | None:
        matches = [each for each in offered if each[0] == name] or [e for e in offered if plain(e[0]) == plain(name)]
        if len(matches) > 1:
            raise FileError(f"{self._sheet.path} has {len(matches)} columns named {name!r}; rename all but one")
        if not matches and not missing_ok:
            near = "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, [e[0] for e in offered], 1))
            raise FileError(f"{self._sheet.path} has no column {name!r}{self._known(offered)}.{near}")
        return matches[0][1:] if matches else None

    def _known(self, offered: list[tuple[str, Source, Indices]]) -> str:
        names = ", ".join(each[0][:40] for each in offered[:30]) or "no tags"
        return "; ".join(["", f"it has {names}", *self._sheet.doubts])

    def _series(self, name: str, source: Source, rows: Indices) -> Series:
        values = self._values(source.value)
        if not source.time or not (self._options.timed or source.tag is not None):
            self._clocks.add(None)
            times = np.arange(float(len(rows)))
        else:
            rows, times = self._timed(source, rows)
        values = values[rows]
        flagged = self._flagged(source, rows)
        if self._options.strict:
            unread = rows[np.isnan(values) & ~flagged]
            for row, cell in zip(unread, self._column(source.value)[unread].tolist(), strict=True):
                if not NO_VALUE.fullmatch(cell.lower()):
                    problem = "is not a finite number; correct it, or leave such rows out with --skip-bad"
                    raise self._fail(row, source.value, problem)
        values[flagged] = np.nan
        self._dropped[f"bad values of {name}"] += int(np.isnan(values).sum())

        order = np.argsort(times, kind="stable")
        rows, times, values = rows[order], times[order], values[order]
        again = np.diff(times) == 0
        differs = again & (np.diff(values) != 0) & ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
        for row in rows[1:][differs][: int(self._options.strict)]:
            raise self._fail(
                row, source.time[0], "is not a sample after the row before; correct it, or give --skip-bad"
            )
        self._dropped[f"values of {name} replaced by a later row with the same time"] += int(differs.sum())
        last = np.append(~again, True)[: len(times)]
        return Series(times[last], values[last])

    def _timed(self, source: Source, rows: Indices) -> tuple[Indices, Array]:
        """The rows that have a time, and those times."""
        found = self._times(source.time)
        timeless = np.isnan(found.seconds[rows])
        # Below the last time there may be sums, or the empty rest of a shorter block.
        inside = rows < rows[~timeless].max(initial=-1) if not timeless.all() else timeless
        for row in rows[timeless & inside & ~np.isnan(self._values(source.value)[rows])][:1]:
            problem = "is no date, time or count of seconds; correct it, or for identify give --sample-time"
            raise self._fail(row, source.time[0], problem)
        skipped = np.count_nonzero(self._column(source.value)[rows[timeless]] != "")
        self._dropped["values dropped that have no time"] += int(skipped)
        self._notes += filter(None, [found.note])
        rows, zone, clock = rows[~timeless], self._options.zone, found.clock
        times = found.seconds[rows]
        if clock == "local" and len(times):
            if zone is not None:
                times, clock = to_utc(times, zone), "utc"
            for row in rows[repeated_hour(times)][: int(zone is None)]:
                raise self._fail(row, source.time[0], "repeats an hour, as when summer time ends; give --timezone")
        self._clocks.add(clock)
        return rows, times

    def _flagged(self, source: Source, rows: Indices) -> Mask:
        """OPC's codes 192 to 255 and 128 are good, and so is 1 where the column is only a flag."""
        if source.quality is None:
            return np.zeros(len(rows), dtype=bool)
        codes = self._values(source.quality)
        self._notes.append(f"{self._layout.header[source.quality]} marks the bad values")
        is_flag = np.count_nonzero(codes >= 4) < np.count_nonzero(codes == 1)  # by majority: a row of sums may follow
        if not np.isnan(codes).all() and np.nanmax(codes) == 0:
            raise self._fail(0, source.quality, "is in every row, and may mean good or bad; delete the column if good")
        good = codes[rows] == 1 if is_flag else (codes[rows] == 128) | ((codes[rows] >= 192) & (codes[rows] <= 255))
        worded = np.flatnonzero(np.isnan(codes[rows]))
        verdict = cache(lambda cell: not cell or bool(GOOD.fullmatch(cell.lower())))
        good[worded] = list(map(verdict, self._column(source.quality)[rows[worded]].tolist()))
        return ~good

    def _read_times(self, columns: tuple[int, ...]) -> Times:
        return read_times(self._sheet, self._layout, columns, self._options.order)

    def _read_values(self, column: int) -> Array:
        """The column's own cells tell its decimal mark, and where they cannot, those of the others."""
        cells = self._column(column).tolist()
        found = numbers.evidence(cells)
        decimal = self._options.decimal
        if "point" in found and "comma" in found:
            raise self._fail(found["comma"], column, "has a decimal comma where other rows have a decimal point")
        marks = {mark for mark in found if mark}
        if decimal and marks - {decimal}:
            raise self._fail(found[marks.pop()], column, f"has no decimal {decimal}")
        if not marks and not decimal:
            for source in self._layout.sources:
                marks |= {mark for mark in numbers.evidence(self._column(source.value)[: 10 * PROBE].tolist()) if mark}
            if None in found and len(marks) != 1:
                raise self._fail(found[None], column, "may have a decimal comma or a thousands mark; give --decimal")
        decimal = decimal or (marks.pop() if len(marks) == 1 else "point")
        self._notes += ["numbers have decimal commas"] * (decimal == "comma")
        return numbers.parse(cells, decimal)
