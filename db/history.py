"""Reading a loop's samples and events."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Engine, Select, delete, exists, func, select

from db.records import Event, SampleRecord
from db.tables import events, experiments, samples
from identification.dataset import Dataset, Signals

PAGE = 1000
PRUNED = 5000


@dataclass(frozen=True)
class Span:
    """Which samples: by plant time, by number, or both. All ends are included, and None is open."""

    start: float | None = None
    end: float | None = None
    first: int | None = None
    last: int | None = None


@dataclass(frozen=True)
class Page:
    """Up to `limit` rows after the one numbered `cursor`, going back in time if `newest_first`."""

    limit: int = PAGE
    cursor: int | None = None
    newest_first: bool = False

    def of(self, query: Select[Any], number: ColumnElement[int]) -> Select[Any]:
        if self.cursor is not None:
            query = query.where(number < self.cursor if self.newest_first else number > self.cursor)
        return query.order_by(number.desc() if self.newest_first else number).limit(self.limit)


class History:
    def __init__(self, engine: Engine, loop: str) -> None:
        self._engine, self._loop = engine, loop

    def samples(self, span: Span, page: Page) -> list[SampleRecord]:
        query = select(samples).where(samples.c.loop == self._loop)
        # Times become numbers first, so that every page is one short walk along the primary key.
        for time, later in ((span.start, True), (span.end, False)):
            if time is not None:
                query = query.where(self._number_bound(time, later))
        if span.first is not None:
            query = query.where(samples.c.number >= span.first)
        if span.last is not None:
            query = query.where(samples.c.number <= span.last)
        with self._engine.connect() as connection:
            return [SampleRecord(**row._asdict()) for row in connection.execute(page.of(query, samples.c.number))]

    def latest(self) -> SampleRecord | None:
        return next(iter(self.samples(Span(), Page(1, newest_first=True))), None)

    def pages(self, span: Span) -> Iterator[list[SampleRecord]]:
        """Everything up to the sample that is newest now, with no transaction held between pages."""
        newest = self.samples(span, Page(1, newest_first=True))
        cursor = None
        while newest and (
            page := self.samples(Span(span.start, None, span.first, newest[0].number), Page(PAGE, cursor))
        ):
            yield page
            cursor = page[-1].number

    def dataset(self, signals: Signals, span: Span, most: int) -> Dataset:
        """The newest `most` samples of the span as an estimation set, with a row of NaN at each gap."""
        newest = self.samples(span, Page(1, newest_first=True))
        first = max(span.first or 0, newest[0].number - most + 1 if newest else 0)
        rows: list[list[float | None]] = []
        before: SampleRecord | None = None
        for page in self.pages(Span(span.start, span.end, first, span.last)):
            for sample in page:
                if before is not None and _follows(sample, before, signals.sample_time):
                    # The PLC may have clamped a move. What it reads back next is what the plant had.
                    for name in before.details.get("written", ()):
                        if name in signals.names and name in sample.details["readback"]:
                            rows[-1][signals.names.index(name)] = sample.details["readback"][name]
                elif before is not None:
                    rows.append([None] * len(signals.names))
                rows.append([sample.values.get(name) for name in signals.names])
                before = sample
        return Dataset(signals, np.array(rows, dtype=float).reshape(-1, len(signals.names)))

    def prune(self, before: float) -> bool:
        """Delete a batch of the samples before that time, but none of a test. True if more may be left."""
        tested = exists().where(
            experiments.c.loop == self._loop,
            samples.c.number >= experiments.c.first_sample,
            samples.c.number <= func.coalesce(experiments.c.last_sample, samples.c.number),
        )
        old = select(samples.c.number).where(samples.c.loop == self._loop, samples.c.time < before, ~tested)
        with self._engine.connect() as connection:
            numbers = connection.scalars(old.limit(PRUNED)).all()
        if numbers:
            with self._engine.begin() as connection:
                connection.execute(delete(samples).where(samples.c.loop == self._loop, samples.c.number.in_(numbers)))
        return len(numbers) == PRUNED

    def events(self, page: Page, kind: str | None = None) -> list[tuple[int, Event]]:
        query = select(events).where(events.c.loop == self._loop)
        if kind is not None:
            query = query.where(events.c.kind == kind)
        with self._engine.connect() as connection:
            rows = [row._asdict() for row in connection.execute(page.of(query, events.c.id))]
        return [(row.pop("id"), Event(**row)) for row in rows]

    def _number_bound(self, time: float, later: bool) -> ColumnElement[bool]:
        inner = samples.alias()
        edge = (
            select(inner.c.number)
            .where(inner.c.loop == self._loop, inner.c.time >= time if later else inner.c.time <= time)
            .order_by(inner.c.time if later else inner.c.time.desc())
            .limit(1)
            .scalar_subquery()
        )
        return samples.c.number >= edge if later else samples.c.number <= edge


def _follows(sample: SampleRecord, before: SampleRecord, sample_time: float | None) -> bool:
    on_time = sample_time is None or abs(sample.time - before.time - sample_time) < 0.4 * sample_time
    return on_time and not sample.gap and sample.number == before.number + 1
