"""Samples into and out of a loop's history."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic_core import to_json
from sqlalchemy import Connection, Engine, Text, bindparam, cast, select, update

from db.files.writing import header, lines
from db.history import IMPORTED, History, Span, imported_number
from db.records import SampleRecord
from db.tables import samples
from db.times import to_iso
from db.writes import forget
from identification.dataset import Array

BATCH = 5000  # rows in a transaction, short enough for a running server not to notice
# In the driver's own terms, and with the JSON already written: that makes a long import three times as fast.
INSERT = 'INSERT INTO samples (loop, number, time, mode, gap, "values", details) VALUES ({}) ON CONFLICT DO NOTHING'
DETAILS = '{"setpoint": {}}'


@dataclass
class Imported:
    added: int = 0
    completed: int = 0  # imported before, without some of these values
    known: int = 0
    differing: int = 0  # of the known: the history has another value, which stays


def import_samples(
    engine: Engine,
    loop: str,
    names: Sequence[str],
    times: Array,
    values: Array,
    every: float,
    progress: Callable[[str], None],
) -> Imported:
    """A row is known if the history has a sample within half of `every`, so an import can be repeated."""
    counts, filled = Imported(), ~np.isnan(values).all(axis=1)
    times, values = times[filled], values[filled]
    for start in range(0, len(times), BATCH):
        progress(f"storing {start} of {len(times)} rows")
        part = slice(start, start + BATCH)
        with engine.connect() as connection:
            stored = _stored(connection, loop, times[part], every)
        new, completed = [], []
        for time, text, old in zip(times[part].tolist(), _as_json(names, values[part]), stored, strict=True):
            if old is None:
                new.append((loop, imported_number(time), time, IMPORTED, False, text, DETAILS))
            elif old[1] != text:
                given, known = json.loads(text), json.loads(old[1])
                counts.differing += any(known.get(name) not in (value, None) for name, value in given.items())
                if old[0] < 0 and given.keys() - known.keys():
                    completed.append({"known": old[0], "values": given | known})
        with engine.begin() as connection:
            if new:
                mark = "?" if connection.dialect.name == "sqlite" else "%s"
                connection.exec_driver_sql(INSERT.format(", ".join([mark] * len(new[0]))), new)
            if completed:
                wanted = (samples.c.loop == loop) & (samples.c.number == bindparam("known"))
                connection.execute(update(samples).where(wanted), completed)
            if new or completed:
                forget(connection, loop, times[part][0], times[part][-1])
        counts.added, counts.completed = counts.added + len(new), counts.completed + len(completed)
    if counts.added or counts.completed:  # again, for a summary that a server made of a batch before it was whole
        with engine.begin() as connection:
            forget(connection, loop, times[0], times[-1])
    counts.known = len(times) - counts.added - counts.completed
    return counts


def _stored(connection: Connection, loop: str, times: Array, every: float) -> list[tuple[int, str] | None]:
    """For each time, the number and the values of the sample that the history has there."""
    near = samples.c.time.between(times[0] - every / 2, times[-1] + every / 2)
    query = select(samples.c.time, samples.c.number, cast(samples.c["values"], Text)).where(
        samples.c.loop == loop, near
    )
    rows = connection.execute(query.order_by(samples.c.time)).all()
    moments = np.array([*(row[0] for row in rows), np.inf])
    nearest = np.searchsorted(moments, times - 0.499 * every)
    is_known = moments[nearest] <= times + 0.499 * every
    return [
        rows[index][1:] if known else None for index, known in zip(nearest.tolist(), is_known.tolist(), strict=True)
    ]


def _as_json(names: Sequence[str], values: Array) -> list[str]:
    rows = [dict(zip(names, row, strict=True)) for row in values.tolist()]
    for row, column in np.argwhere(np.isnan(values)).tolist():
        del rows[row][names[column]]
    return [to_json(row).decode() for row in rows]


def export_samples(
    history: History, span: Span, names: Sequence[str], cv: Sequence[str], latest: SampleRecord | None
) -> Iterator[str]:
    """The latest sample says which soft-sensor estimates get a column."""
    extra = [("setpoint", name) for name in cv]
    extra += [("estimates", name) for name in (latest.details.get("estimates", ()) if latest else ())]
    yield header(["time", "sample", "mode", *names, *(f"{name}.{kind.removesuffix('s')}" for kind, name in extra)])
    for page in history.pages(span):
        yield lines(
            [
                to_iso(s.time),
                s.number,
                s.mode,
                *map(s.values.get, names),
                *(s.details.get(k, {}).get(n) for k, n in extra),
            ]
            for s in page
        )
