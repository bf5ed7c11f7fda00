"""A table of text cells, from delimited text or from a spreadsheet."""

import csv
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from io import BytesIO, TextIOWrapper
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from db.files.textfile import LARGEST, SPREADSHEETS, FileError, decode, read_bytes, unicode_form

DELIMITERS = "\t;|,"  # the first that splits the lines as evenly as any: a comma may also be a decimal mark
PROBE = 200  # rows from which the delimiter and the layout are told
MOST_CELLS, MOST_COLUMNS = 30_000_000, 5000
CHUNK = 2000  # rows
Rows = Iterator[tuple[int, list[str]]]  # each with its line number


@dataclass(frozen=True, eq=False)
class Sheet:
    """Its rows are those that are not empty, and its cells have no space at either end."""

    path: Path
    form: str  # in words
    lines: np.ndarray
    columns: list[np.ndarray]
    doubts: list[str]

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, stop: int) -> list[list[str]]:
        return [list(row) for row in zip(*(column[:stop].tolist() for column in self.columns), strict=True)]

    def fail(self, row: int, column: int, name: str, problem: str) -> FileError:
        cell = self.columns[column][row]
        found = repr(cell[:40]) if cell else "an empty cell"
        return FileError(f"{self.path}, line {self.lines[row]}, column {name[:40]}: {found} {problem}")


def read_sheet(path: Path, sheet: str | None, encoding: str | None) -> Sheet:
    raw, doubts = read_bytes(path), []
    if raw.startswith(SPREADSHEETS):
        form, rows = _workbook(path, raw, sheet)
    else:
        if encoding is None and unicode_form(raw) is None:
            # Digits are the same in every code page, so a wrong guess can only garble a name.
            doubts.append("it is not Unicode, and was read as Windows-1252; if a name is garbled, give --encoding")
            raw = raw.decode("cp1252", "replace").encode()
        form, rows = _delimited(path, decode(path, raw, otherwise=encoding or "utf-8"))
    del raw
    lines, chunks, count, width = [], [], 0, 0
    while chunk := list(islice(rows, min(CHUNK, 500 * CHUNK // width) if width else PROBE)):
        numbers, cells = zip(*chunk, strict=True)
        count, width = count + len(chunk), max(width, 1, *map(len, cells))
        if width > MOST_COLUMNS or count * width > MOST_CELLS:
            raise FileError(f"{path} has over {MOST_CELLS:,} cells or {MOST_COLUMNS} columns, the most that is read")
        part = [_cells(column) for column in zip_longest(*cells, fillvalue="")]
        if (filled := np.any([column != "" for column in part], axis=0)).any():
            lines.append(np.array(numbers)[filled])
            chunks.append(part if filled.all() else [column[filled] for column in part])
    if not chunks:
        raise FileError(f"{path} is empty")
    columns = []
    for _ in range(width):
        parts = [chunk.pop(0) if chunk else _cells([""] * len(n)) for chunk, n in zip(chunks, lines, strict=True)]
        columns.append(np.concatenate(parts))
    return Sheet(path, form, np.concatenate(lines), columns, doubts)


def _cells(column: Iterable[str]) -> np.ndarray:
    """numpy's strings take a third of the memory of Python's."""
    return np.array(list(map(str.strip, column)), dtype=StringDType())


def _delimited(path: Path, text: str) -> tuple[str, Rows]:
    def lines() -> Iterator[str]:
        return TextIOWrapper(BytesIO(encoded), "utf-8", newline="\n")

    def evenness(delimiter: str) -> int:
        try:
            rows = list(csv.reader(probe, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0) + widths.total()

    encoded = text.encode(errors="replace")  # a StringIO would take four bytes for each letter
    probe = [line[:100_000] for line in islice(filter(str.strip, lines()), PROBE)]
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    best = max(map(evenness, DELIMITERS))
    delimiter = declared[1] if declared else next(d for d in DELIMITERS if evenness(d) >= 0.8 * best)

    def rows() -> Rows:
        try:
            reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
            for row in islice(reader, bool(declared), None):
                yield reader.line_num, row
        except csv.Error as error:
            raise FileError(f"{path}, line {reader.line_num}: {error}") from None
        except ValueError:
            raise FileError(f"{path}: {delimiter!r} cannot separate cells") from None

    return f"text separated by {'tabs' if delimiter.isspace() else repr(delimiter)}", rows()


def _workbook(path: Path, raw: bytes, wanted: str | None) -> tuple[str, Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK") and sum(e.file_size for e in zipfile.ZipFile(BytesIO(raw)).infolist()) > 2 * LARGEST:
            raise FileError(f"{path} unpacks to over {2 * LARGEST // 2**20} MB, the most that is read")
        book = CalamineWorkbook.from_filelike(BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names if wanted in (None, name)}
    except (CalamineError, zipfile.BadZipFile, OSError):
        raise FileError(f"{path} is an archive or a damaged spreadsheet; save it as CSV or xlsx") from None
    sheets = {name: sheet for name, sheet in sheets.items() if sheet.height > 1}
    if len(sheets) != 1:
        raise FileError(f"{path}: choose a sheet that has data with --sheet; it has {', '.join(book.sheet_names)}")
    ((name, sheet),) = sheets.items()
    return f"the sheet {name}", ((line, list(map(_text, row))) for line, row in enumerate(sheet.iter_rows(), start=1))


def _text(cell: object) -> str:
    if isinstance(cell, datetime):  # a spreadsheet's times are fractions of a day, and good to about a millisecond
        return (cell + timedelta(microseconds=500)).isoformat(timespec="milliseconds")
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.16e}"  # a form that has no other reading
    return cell.isoformat() if isinstance(cell, date) else str(cell)
