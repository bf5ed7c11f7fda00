"""Any stretch of a loop's log as a few hundred points, in which every spike survives."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, floor, inf, log2

import numpy as np
from pydantic_core import from_json
from sqlalchemy import Engine, Text, bindparam, cast, func, select
from sqlalchemy.exc import OperationalError

from db.tables import BUCKETS, samples, summaries
from db.writes import LATE, insert_once
from identification.dataset import Array

FAN = 4  # how many summaries of one width make one of the next
FINEST = 8  # samples in a bucket, at least
MOST_READ = 20_000  # samples in one call, beyond which a trend is left incomplete
KINDS = {"setpoint": "setpoints", "estimates": "estimates"}  # in a sample's details, and in a trend
AUTO = "modes:auto"
STORED = select(summaries.c.start, summaries.c["keys"], summaries.c.extremes).where(
    summaries.c.loop == bindparam("loop"),
    summaries.c.width == bindparam("width"),
    summaries.c.start.between(bindparam("first"), bindparam("last")),
)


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
        reading = _Reading(self._engine, self._loop, self._finest, last)
        if wanted < self._finest / 2 or end - start < 2 * points * self._sample_time:
            found, width = reading.samples(start, np.nextafter(end, inf)), max(wanted, self._sample_time)
            if len(found.times) <= 2 * points:
                gaps = np.flatnonzero(np.diff(found.times) > 1.5 * self._sample_time) + 1
                times = np.insert(found.times, gaps, found.times[gaps - 1] + self._sample_time)
                return Trend(times, found.keys, np.insert(found.values[:, 0], gaps, np.nan, axis=0), False, True)
        else:
            own = self._finest * FAN ** max(floor(log2(wanted / self._finest) / log2(FAN)), 0)
            found, width = Extremes.joined(reading.summaries(own, start, end)), own * ceil(wanted / own)
        start = floor(start / width) * width
        found = found.gathered(start, width, int((end - start) / width) + 1)
        times = np.minimum(found.times[:, None] + [0.25 * width, 0.75 * width], last).ravel()
        return Trend(times, found.keys, found.values.reshape(len(times), -1), True, reading.complete)

    def catch_up(self) -> bool:
        """Make some of the summaries that are missing. True if more are."""
        extent = self.extent()
        return extent is not None and not self.between(*extent, BUCKETS).complete


class _Reading:
    """One call's work."""

    def __init__(self, engine: Engine, loop: str, finest: float, last: float) -> None:
        self._engine, self._loop, self._finest = engine, loop, finest
        self.complete, self._read = True, 0
        own = select(samples.c.time).where(samples.c.loop == loop, samples.c.number >= 0)
        with engine.connect() as connection:
            last_own = connection.scalar(own.order_by(samples.c.number.desc()).limit(1)) or -inf
        # No sample is to come before this. Imported ones may be all that there is, or may lie in the future.
        self._closed = max(last_own, min(last, time.time() - 2 * LATE))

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

    def summaries(self, width: float, start: float, end: float) -> list[Extremes]:
        """Buckets of that width, in order, which cover the times from `start` to `end`. The newest are narrower."""
        length, parts = BUCKETS * width, list[Extremes]()
        first, offsets = floor(start / length) * length, width * np.arange(BUCKETS)
        stored = self._stored(width, first, end) if first + length <= self._closed else {}
        # The newest first, since that is what a user waits for.
        for begin in (first + length * index for index in range(int((end - first) // length), -1, -1)):
            if begin in stored:
                keys, extremes = stored[begin]
                parts.append(Extremes(begin + offsets, keys, np.frombuffer(extremes, "<f8").reshape(BUCKETS, 2, -1)))
            elif self._read >= MOST_READ:
                self.complete = False
            elif begin <= self._closed < begin + length:
                parts += self._narrower(width, begin, end)[::-1]
            elif self._holds_samples(begin, begin + length):
                parts.append(self._made(width, begin))
        return parts[::-1]

    def _stored(self, width: float, start: float, end: float) -> dict[float, tuple[list[str], bytes]]:
        with self._engine.connect() as connection:
            rows = connection.execute(STORED, {"loop": self._loop, "width": width, "first": start, "last": end})
            return {begin: (keys, extremes) for begin, keys, extremes in rows}

    def _narrower(self, width: float, start: float, end: float) -> list[Extremes]:
        """What the summary at `start` is made of, as far as `end`."""
        own_end = start + BUCKETS * width
        if width == self._finest:
            return [self.samples(start, own_end)]
        return self.summaries(width / FAN, start, min(end, own_end - width / FAN))

    def _holds_samples(self, start: float, end: float) -> bool:
        within = samples.c.loop == self._loop, samples.c.time >= start, samples.c.time < end
        with self._engine.connect() as connection:
            return connection.scalar(select(samples.c.time).where(*within).limit(1)) is not None

    def _made(self, width: float, start: float) -> Extremes:
        found = Extremes.joined(self._narrower(width, start, inf)).gathered(start, width, BUCKETS)
        if start + BUCKETS * width <= self._closed and (width == self._finest or self.complete):
            row = {"loop": self._loop, "width": width, "start": start, "keys": found.keys}
            with suppress(OperationalError), self._engine.begin() as connection:  # a busy database only costs time
                insert_once(connection, summaries, [row | {"extremes": found.values.astype("<f8").tobytes()}])
        return found
