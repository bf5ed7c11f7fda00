"""Telling what a sheet's rows and columns are."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from db.files import dates
from db.files.numbers import is_number
from db.files.sheet import PROBE, Sheet
from db.files.textfile import FileError

TIME_NAME = re.compile(r"(?:(?:date ?_?)?time(?: ?_?stamp|string)?|date|zeit)(?:[ _]*[(\[]?(ms|s|sec|min|h)[)\]]?)?")
TAG_NAME = re.compile(r"(?:var|variable|tag|point|item|signal|sensor)[ _]?(?:name|path)?|name")
VALUE_NAME = re.compile(r"(?:var|tag)?[ _]?val(?:ue)?[ _]?y?|wert")
GOOD = re.compile(r"good.*|ok|true|valid|yes|normal")
QUALITY_NAME = re.compile(r"(.*?)[ ._:]*(?:(?:opc|tag)?[ _]?quality|validity|valid|status(?:[ _]?code)?)")


@dataclass(frozen=True)
class Source:
    """The columns of one tag, or with `tag` of all of them."""

    name: str
    value: int
    time: tuple[int, ...]  # none, one, or the date and the time of day
    quality: int | None = None
    tag: int | None = None


@dataclass(frozen=True)
class Layout:
    header: list[str]
    start: int  # the first row of data
    sources: list[Source]
    form: str  # in words


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def recognise(sheet: Sheet, wanted: Sequence[str]) -> Layout:
    """`wanted` are names that the file should have, which help to find its header."""
    rows = sheet.rows(PROBE)
    top = _header_row(sheet, rows, wanted)
    header = [re.sub(r"^'(?=[=+\-@])", "", cell) for cell in rows[top]]  # as `export` guards a formula
    start = next((i for i in range(top + 1, len(rows)) if any(map(_is_datum, rows[i]))), top + 1)
    data = list(zip(*rows[start:], strict=True)) or [()] * len(header)
    names = [plain(name) for name in header]
    times = _time_columns(names, data)
    # A column that is asked for is a tag, whatever its name or its content.
    asked = {names.index(plain(name)) for name in wanted if plain(name) in names}
    times = {column: time for column, time in times.items() if column not in asked}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in enumerate(names) if pattern.fullmatch(name) and column not in asked]

    tags = [column for column in named(TAG_NAME) if not all(map(_is_datum, filter(None, data[column])))]
    if tags and times and (values := named(VALUE_NAME)):
        quality = next(iter(named(QUALITY_NAME)), None)
        source = Source(header[values[0]], values[0], next(iter(times.values())), quality, tags[0])
        return Layout(header, start, [source], "a row for each value")

    sources: list[Source] = []
    clocks = {column for time in times.values() for column in time}
    for column, name in enumerate(header):
        quality_of = QUALITY_NAME.fullmatch(names[column])
        if column in clocks or not name:
            continue
        follows = quality_of and sources and quality_of[1] in ("", plain(sources[-1].name)) and column not in asked
        if quality_of and follows and _holds_quality(names[column], data[column], bool(quality_of[1])):
            # One bare Quality column after several values speaks for the whole row.
            alone = not quality_of[1] and len([i for i in named(QUALITY_NAME) if i not in clocks]) == 1
            first = 0 if alone else len(sources) - 1
            sources[first:] = [replace(source, quality=column) for source in sources[first:]]
            continue
        own = [c for c in times if _stem(name, header[c])] or [c for c in times if c < column][-1:] or list(times)
        time = times[own[0]] if own else ()
        sources.append(Source(_tag(name, header[time[0]] if time else "", rows[:top], column, time), column, time))
    used = {source.time for source in sources}
    return Layout(header, start, sources, "a column for each tag" + ", with its own times" * (len(used) > 1))


def _holds_quality(name: str, cells: tuple[str, ...], names_its_tag: bool) -> bool:
    """Beside other tags, a column named Quality or Status may as well be a product's or a pump's."""
    good = {"192", "128", "216"} | ({"1"} if "valid" in name or (names_its_tag and "quality" in name) else set())
    is_good = [cell in good or bool(GOOD.fullmatch(cell.lower())) for cell in cells if cell]
    return 2 * sum(is_good) >= len(is_good) > 0


def _is_datum(cell: str) -> bool:
    return is_number(cell) or dates.kind(cell) is not None


def _header_row(sheet: Sheet, rows: list[list[str]], wanted: Sequence[str]) -> int:
    """Of the rows before the data, the one with the most names. Titles above it and units below have fewer."""
    known = {plain(name) for name in wanted}
    shapes = [list(map(_is_datum, row)) for row in rows]
    data = {index: shape.index(True) for index, shape in enumerate(shapes) if sum(shape) >= 2}
    # A title may hold dates and numbers too. But data come in a run, and start in the column where most rows do.
    usual = max(reversed(data.values()), key=list(data.values()).count, default=None)
    run = [index for index, first in data.items() if first == usual]
    end = next((index for index in run if index and (index + 1 in run or index == run[-1])), min(len(rows), 30))

    def merit(index: int) -> tuple[int, int, bool, int]:
        words = [plain(cell) for cell in rows[index] if cell and not _is_datum(cell)]
        return len(known.intersection(words)), len(words), any(map(TIME_NAME.fullmatch, words)), -index

    top = max(range(end), key=merit)
    if not merit(top)[1] or (
        top in data and top + 1 in data and not any(map(TIME_NAME.fullmatch, map(plain, rows[top])))
    ):
        raise FileError(f"{sheet.path} has no row of names above its data")
    return top


def _time_columns(names: list[str], data: list[tuple[str, ...]]) -> dict[int, tuple[int, ...]]:
    """By the first of their columns."""
    kinds = []
    for name, cells in zip(names, data, strict=True):
        found = [dates.kind(cell) for cell in cells if cell]
        kinds.append(max(set(found), key=lambda kind: (found.count(kind), kind or "")) if found and name else None)
        if "moment" in found and kinds[-1] == "date":  # a spreadsheet leaves the time off at midnight
            kinds[-1] = "moment"
    times: dict[int, tuple[int, ...]] = {}
    for column, kind in enumerate(kinds):
        if {kind, *kinds[max(column - 1, 0) : column]} == {"date", "clock"} and len(times.get(column - 1, ())) == 1:
            times[column - 1] = (column - 1, column) if kind == "clock" else (column, column - 1)
        elif kind is not None:
            times[column] = (column,)
    by_name: dict[int, tuple[int, ...]] = {
        column: (column,) for column, name in enumerate(names) if TIME_NAME.fullmatch(name)
    }
    paired = {column: (column,) for column, name in enumerate(names[:-1]) if _stem(names[column + 1], name)}
    if all(kinds[column] == "date" and len(time) == 1 for column, time in times.items()):
        times = {column: time for column, time in by_name.items() if kinds[column] is None} or times
    return times or dict(paired)


def _stem(name: str, time_name: str) -> str | None:
    """FIC101, from the columns `FIC101 ValueY` and `FIC101 Time`."""
    match = re.fullmatch(r"(.+?)[ ._:]+(?:value[ _]?y?|val)", name, re.IGNORECASE)
    return (
        match[1]
        if match and time_name and re.match(rf"{re.escape(plain(match[1]))}[ ._:]+\w+$", plain(time_name))
        else None
    )


def _tag(name: str, time_name: str, titles: list[list[str]], column: int, time: tuple[int, ...]) -> str:
    if VALUE_NAME.fullmatch(plain(name)) and titles and time:  # a block whose title is the tag
        return titles[-1][column] or titles[-1][time[0]] or name
    return _stem(name, time_name) or name
