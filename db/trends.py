"""Any stretch of a loop's log as a few hundred points, in which every spike survives."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, floor, inf, log2

import numpy as np
from pydantic_core import from_json
from sqlalchemy import Connection, Engine, Text, cast, delete, func, select
from sqlalchemy.exc import OperationalError

from db.tables import samples, summaries
from db.writes import insert_once
from identification.dataset import Array

BUCKETS, FAN = 64, 16  # in a stored summary, and how many of one width make one of the next
FINEST = 8  # samples in a bucket, at least
MOST_READ = 20_000  # samples in one call, beyond which a trend is left incomplete
KINDS = {"setpoint": "setpoints", "estimates": "estimates"}  # in a sample's details, and in a trend
AUTO = "modes:auto"


@dataclass(frozen=True, eq=False)
class Extremes:
    """For each time the least and the most (times, 2, keys), or NaN. A key is `KIND:NAME`."""

    times: Array
    keys: list[str]
    values: Array

    @classmethod
    def joined(cls, parts: Sequence["Extremes"]) -> "Extremes":
        keys = {key: None for part in parts for key in part.keys}
        places, times = {key: i for i, key in enumerate(keys)}, np.concatenate([[], *(part.times for part in parts)])
        values, row = np.full((len(times), 2, len(keys)), np.nan), 0
        for part in parts:
            values[row : row + len(part.times), :, [places[key] for key in part.keys]] = part.values
            row += len(part.times)
        return cls(times, list(keys), values)

    def gathered(self, start: float, width: float, count: int) -> "Extremes":
        """Into that many buckets. The times are in order."""
        buckets = np.floor((self.times - start) / width)
        inside = (buckets >= 0) & (buckets < count)
        filled, firsts = np.unique(buckets[inside].astype(int), return_index=True)
        values = np.full((count, 2, len(self.keys)), np.nan)
        for side, extreme in enumerate((np.fmin, np.fmax) if len(filled) else ()):
            values[filled, side] = extreme.reduceat(self.values[inside, side], firsts)
        return Extremes(start + width * np.arange(count), self.keys, values)


@dataclass(frozen=True, eq=False)
class Trend:
    """When it is thinned, each bucket gives two rows: its least values and its most."""

    times: Array
    keys: list[str]
    values: Array  # (times, keys)
    thinned: bool
    complete: bool  # false while summaries of old samples are still being made


class Trends:
    """Summaries are made on demand, each from narrower ones, and are stored once no further sample can fall in them.

    So the cost of a trend depends on its points, and not on its length.
    """

    def __init__(self, engine: Engine, loop: str, sample_time: float) -> None:
        self._engine, self._loop, self._sample_time = engine, loop, sample_time
        self._finest = 2.0 ** ceil(log2(FINEST * sample_time))

    def extent(self) -> tuple[float, float] | None:
        """The times of the oldest and of the newest sample."""
        ours = (select(end(samples.c.time)).where(samples.c.loop == self._loop) for end in (func.min, func.max))
        with self._engine.connect() as connection:
            first, last = map(connection.scalar, ours)
        return None if first is None or last is None else (first, last)

    def between(self, start: float, end: float, points: int) -> Trend:
        first, last = self.extent() or (inf, -inf)
        wanted = (end - start) / points
        start, end = max(start, first), min(end, last)
        if end < start:
            return Trend(np.empty(0), [], np.empty((0, 0)), False, True)
        reading = _Reading(self._engine, self._loop, self._finest)
        if wanted < self._finest / 2 or end - start < 2 * points * self._sample_time:
            found, width = reading.samples(start, np.nextafter(end, inf)), max(wanted, self._sample_time)
            if len(found.times) <= 2 * points:
                gaps = np.flatnonzero(np.diff(found.times) > 1.5 * self._sample_time) + 1
                times = np.insert(found.times, gaps, found.times[gaps - 1] + self._sample_time)
                return Trend(times, found.keys, np.insert(found.values[:, 0], gaps, np.nan, axis=0), False, True)
        else:
            own = self._finest * FAN ** max(floor(log2(wanted / self._finest) / log2(FAN)), 0)
            found, width = reading.summaries(own, start, end), own * ceil(wanted / own)
        start = floor(start / width) * width
        found = found.gathered(start, width, int((end - start) / width) + 1)
        times = np.minimum(found.times[:, None] + [0.25 * width, 0.75 * width], last).ravel()
        return Trend(times, found.keys, found.values.reshape(len(times), -1), True, reading.complete)

    def catch_up(self) -> bool:
        """Make some of the summaries that are missing. True if more are."""
        extent = self.extent()
        return extent is not None and not self.between(*extent, BUCKETS).complete


def forget(connection: Connection, loop: str, start: float, end: float, whole: bool = False) -> None:
    """Drop the summaries that touch those times, or with `whole` that end by then, since their samples have changed."""
    ends = summaries.c.start + BUCKETS * summaries.c.width
    touches = (ends if whole else summaries.c.start) <= end, ends > start
    connection.execute(delete(summaries).where(summaries.c.loop == loop, *touches))


class _Reading:
    """One call's work."""

    def __init__(self, engine: Engine, loop: str, finest: float) -> None:
        self._engine, self._loop, self._finest = engine, loop, finest
        self.complete, self._read = True, 0
        own = select(samples.c.time).where(samples.c.loop == loop, samples.c.number >= 0)
        with engine.connect() as connection:
            self._closed = connection.scalar(own.order_by(samples.c.number.desc()).limit(1)) or -inf

    def samples(self, start: float, end: float) -> Extremes:
        query = select(samples.c.time, samples.c.mode, cast(samples.c["values"], Text), cast(samples.c.details, Text))
        query = query.where(samples.c.loop == self._loop, samples.c.time >= start, samples.c.time < end)
        with self._engine.connect() as connection:
            rows = connection.execute(query.order_by(samples.c.time)).all()
        self._read += len(rows)
        times, modes, *texts = zip(*rows, strict=True) if rows else [()] * 4
        values, details = (from_json(f"[{','.join(column)}]") for column in texts)
        groups = {"values": values} | {kind: [row.get(key, {}) for row in details] for key, kind in KINDS.items()}
        columns: dict[str, list[object]] = {AUTO: [mode == "auto" for mode in modes]}
        for kind, group in groups.items():
            columns |= {f"{kind}:{name}": [row.get(name) for row in group] for name in sorted(set().union(*group))}
        table = np.array(list(columns.values()), dtype=float).T
        return Extremes(np.array(times, dtype=float), list(columns), np.stack([table, table], axis=1))

    def summaries(self, width: float, start: float, end: float) -> Extremes:
        """Buckets of that width, which cover the times from `start` to `end`."""
        length, parts = BUCKETS * width, []
        start = floor(start / length) * length
        ours = summaries.c.loop == self._loop, summaries.c.width == width, summaries.c.start.between(start, end)
        with self._engine.connect() as connection:
            stored = {row.start: row for row in connection.execute(select(summaries).where(*ours))}
        # The newest first, since that is what a user waits for.
        for begin in (start + length * index for index in range(int((end - start) // length), -1, -1)):
            if row := stored.get(begin):
                keys = row._mapping["keys"]
                values = np.frombuffer(row.extremes, "<f8").reshape(BUCKETS, 2, len(keys))
                parts.append(Extremes(begin + width * np.arange(BUCKETS), keys, values))
            elif self._read >= MOST_READ:
                self.complete = False
            elif self._holds_samples(begin, begin + length):
                parts.append(self._made(width, begin, begin + length))
        return Extremes.joined(parts[::-1])

    def _holds_samples(self, start: float, end: float) -> bool:
        within = samples.c.loop == self._loop, samples.c.time >= start, samples.c.time < end
        with self._engine.connect() as connection:
            return connection.scalar(select(samples.c.time).where(*within).limit(1)) is not None

    def _made(self, width: float, start: float, end: float) -> Extremes:
        is_finest = width == self._finest
        found = self.samples(start, end) if is_finest else self.summaries(width / FAN, start, end - width / FAN)
        found = found.gathered(start, width, BUCKETS)
        if end <= self._closed and (is_finest or self.complete):
            row = {"loop": self._loop, "width": width, "start": start, "keys": found.keys}
            with suppress(OperationalError), self._engine.begin() as connection:  # a busy database only costs time
                insert_once(connection, summaries, [row | {"extremes": found.values.astype("<f8").tobytes()}])
        return found
