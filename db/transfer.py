"""Samples into and out of a loop's history."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection, Engine, bindparam, select, update

from db.files.writing import header, lines
from db.history import IMPORTED, History, Span, imported_number
from db.records import SampleRecord
from db.tables import samples
from db.times import to_iso
from db.writes import store
from identification.dataset import Array

BATCH = 5000  # rows in a transaction, short enough for a running server not to notice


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
        with engine.connect() as connection:
            new, completed = _sort_out(
                connection, loop, names, times[start : start + BATCH], values[start : start + BATCH], every, counts
            )
        with engine.begin() as connection:
            store(connection, new)
            if completed:
                wanted = (samples.c.loop == loop) & (samples.c.number == bindparam("known"))
                connection.execute(update(samples).where(wanted), completed)
    return counts


def _sort_out(
    connection: Connection, loop: str, names: Sequence[str], times: Array, values: Array, every: float, counts: Imported
) -> tuple[list[SampleRecord], list[dict[str, object]]]:
    near = samples.c.time.between(times[0] - every / 2, times[-1] + every / 2)
    query = select(samples.c.time, samples.c.number, samples.c["values"]).where(samples.c.loop == loop, near)
    stored = connection.execute(query.order_by(samples.c.time)).all()
    moments = np.array([*(row[0] for row in stored), np.inf])
    nearest = np.searchsorted(moments, times - 0.499 * every)
    is_known = moments[nearest] <= times + 0.499 * every
    new, completed = [], []
    for time, row, index, known in zip(
        times.tolist(), values.tolist(), nearest.tolist(), is_known.tolist(), strict=True
    ):
        given = {name: value for name, value in zip(names, row, strict=True) if value == value}
        if not known:
            new.append(SampleRecord(loop, imported_number(time), time, IMPORTED, False, dict(given), {"setpoint": {}}))
            continue
        _, number, old = stored[index]
        if number < 0 and given.keys() - old.keys():
            completed.append({"known": number, "values": given | old})
        else:
            counts.known += 1
        counts.differing += any(old.get(name) not in (value, None) for name, value in given.items())
    counts.added, counts.completed = counts.added + len(new), counts.completed + len(completed)
    return new, completed


def export_samples(history: History, span: Span, names: Sequence[str], cv: Sequence[str]) -> Iterator[str]:
    yield header(["time", "sample", "mode", *names, *(f"{name}.setpoint" for name in cv)])
    for page in history.pages(span):
        yield lines(
            [to_iso(s.time), s.number, s.mode, *map(s.values.get, names), *map(s.details["setpoint"].get, cv)]
            for s in page
        )
