"""Plain CSV: a header with the variables' names, and one row for each sample."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from io import StringIO
from math import isfinite
from pathlib import Path

import numpy as np

from db.files.textfile import FileError, read_text
from db.times import from_iso
from identification.dataset import Array, Dataset, Signals

DELIMITERS = ",;\t|"
HEADER_WITHIN = 30  # rows
TIME_NAME = re.compile(r"(?:time|timestamp|date ?_?time)(?:[ _]*[(\[]?(ms|s|sec|min|h)[)\]]?)?")
SECONDS = {None: 1.0, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


@dataclass(frozen=True)
class _Table:
    path: Path
    header: list[str]
    lines: list[int]
    rows: list[list[str]]

    def fail(self, row: int, column: int, problem: str) -> FileError:
        cell = self.rows[row][column].strip()
        found = repr(cell[:40]) if cell else "an empty cell"
        return FileError(f"{self.path}, line {self.lines[row]}, column {self.header[column]}: {found} {problem}")


def read_csv(path: Path, signals: Signals, skip_bad: bool = False) -> Dataset:
    """The columns of `signals`. A time column gives the sample time and the gaps, unless `signals` has one.

    A cell that is no finite number is an error, or with `skip_bad` a gap.
    """
    # Digits are the same in every code page, so a wrong guess can only garble a name, which is reported.
    table = _split(path, read_text(path, otherwise="cp1252"), signals.names)
    values = np.column_stack([_numbers(table, _column(table, name), skip_bad) for name in signals.names])
    clocks = [i for i, name in enumerate(table.header) if TIME_NAME.fullmatch(_plain(name))]
    if signals.sample_time is not None or not clocks or len(values) < 2:
        return Dataset(signals, values)
    times = _times(table, clocks[0])
    steps = np.diff(times)
    step = float(np.median(steps))
    samples = steps / step if step else np.zeros(len(steps))
    for row in np.flatnonzero(samples < 0.6)[:1]:
        raise table.fail(
            row + 1, clocks[0], "is not a sample after the row before; to ignore the times, give --sample-time"
        )
    values = np.insert(values, np.flatnonzero(samples > 1.4) + 1, np.nan, axis=0)
    # The mean of the regular steps, because times may be rounded or jitter.
    sample_time = float(f"{abs(steps[samples <= 1.4].mean()):.5g}")
    return Dataset(replace(signals, sample_time=sample_time), values if step > 0 else values[::-1])


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _split(path: Path, text: str, names: Sequence[str]) -> _Table:
    """The header is the early row, under whichever delimiter, that holds most of the names."""
    wanted = {_plain(name) for name in names}
    found = []
    for start, line in enumerate(text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]):
        for delimiter in DELIMITERS:
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            if any(cell.strip() for cell in cells):
                found.append((len(wanted & set(map(_plain, cells))), len(cells), -start, delimiter))
    if not found:
        raise FileError(f"{path} is empty")
    _, _, before, delimiter = max(found)
    reader = csv.reader(StringIO(text.split("\n", -before)[-1]), delimiter=delimiter, skipinitialspace=True)
    lines, rows = [], []
    try:
        header = [cell.strip() for cell in next(reader)]
        for row in reader:
            line_number = reader.line_num - before
            if not "".join(row).strip() or [cell.strip() for cell in row] == header:
                continue
            if "".join(row[len(header) :]).strip():
                raise FileError(f"{path}, line {line_number}: {len(row)} cells, but the header has {len(header)}")
            lines.append(line_number)
            rows.append(row + [""] * (len(header) - len(row)))
    except csv.Error as error:
        raise FileError(f"{path}, line {reader.line_num - before}: {error}") from None
    return _Table(path, header, lines, rows)


def _column(table: _Table, name: str) -> int:
    exact = [i for i, cell in enumerate(table.header) if cell == name]
    matches = exact or [i for i, cell in enumerate(table.header) if _plain(cell) == _plain(name)]
    if len(matches) > 1:
        raise FileError(f"{table.path} has {len(matches)} columns named {name!r}; rename all but one")
    if not matches:
        near = "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, table.header, 1))
        known = ", ".join(cell[:40] for cell in table.header[:30])
        raise FileError(f"{table.path} has no column {name!r}; it has {known}.{near}")
    return matches[0]


def _numbers(table: _Table, column: int, skip_bad: bool) -> Array:
    cells = [row[column].strip().replace("\u2212", "-") for row in table.rows]
    good = [row for row, cell in enumerate(cells) if NUMBER.fullmatch(cell)]
    commas = [row for row in good if "," in cells[row]]
    if commas and any("." in cells[row] for row in good):
        raise table.fail(commas[0], column, "has a comma where other rows have a decimal point")
    # 1,234 may be a thousand or one. Any other use of the comma in the column settles it.
    if commas and all(GROUPED.fullmatch(cells[row]) for row in commas) and not _has_decimal_commas(table):
        raise table.fail(commas[0], column, "may have a decimal comma or a thousands mark; save it with points")
    values = np.full(len(cells), np.nan)
    values[good] = [value if isfinite(value := float(cells[row].replace(",", "."))) else np.nan for row in good]
    if not skip_bad:
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise table.fail(row, column, "is not a finite number; correct it, or leave such rows out with --skip-bad")
    return values


def _has_decimal_commas(table: _Table) -> bool:
    cells = (cell.strip() for row in table.rows for cell in row if "," in cell)
    return any(NUMBER.fullmatch(cell) and not GROUPED.fullmatch(cell) for cell in cells)


def _times(table: _Table, column: int) -> Array:
    if NUMBER.fullmatch(table.rows[0][column].strip()):
        named = TIME_NAME.fullmatch(_plain(table.header[column]))
        unit, numbers = named[1] if named else None, _numbers(table, column, skip_bad=False)
        if unit is None and 2e4 < numbers[0] < 8e4 and 0 < abs(np.median(np.diff(numbers))) < 0.05:
            raise table.fail(0, column, "may be a spreadsheet's count of days, not seconds; give --sample-time")
        return numbers * SECONDS[unit]
    times = np.empty(len(table.rows))
    for row, cells in enumerate(table.rows):
        try:
            times[row] = from_iso(cells[column].strip())
        except ValueError:
            problem = "is neither seconds nor an ISO 8601 time; if the rows are evenly spaced, give --sample-time"
            raise table.fail(row, column, problem) from None
    return times
