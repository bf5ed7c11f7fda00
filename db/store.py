"""A loop's settings, models, schedule and experiments."""

import time
from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import Connection, Engine, Table, insert, select

from db.records import Change, Event, ExperimentRecord, ModelRecord, Record, ScheduleEntry
from db.tables import changes, experiments, models, schedule
from db.writes import store


class Store:
    """Each method is one transaction, so a change and the event that tells of it are stored together."""

    def __init__(self, engine: Engine, loop: str) -> None:
        self._engine, self._loop = engine, loop
        self.url = engine.url

    def save(self, records: Iterable[Record]) -> None:
        with self._engine.begin() as connection:
            store(connection, records)

    def latest_changes(self) -> dict[tuple[str, ...], Change]:
        query = select(changes.c.path, changes.c["values"]).where(changes.c.loop == self._loop)
        with self._engine.connect() as connection:
            rows = connection.execute(query.order_by(changes.c.id))
            return {tuple(path): Change(self._loop, tuple(path), **values) for path, values in rows}

    def add_model(self, document: str, summary: dict[str, Any], event: Event) -> ModelRecord:
        created = time.time()
        with self._engine.begin() as connection:
            number = self._insert(connection, models, created=created, summary=summary, document=document)
            store(connection, [event])
        return ModelRecord(number, created, summary)

    def models(self) -> list[ModelRecord]:
        query = select(models.c.id, models.c.created, models.c.summary).where(models.c.loop == self._loop)
        with self._engine.connect() as connection:
            return [ModelRecord(*row) for row in connection.execute(query.order_by(models.c.id))]

    def model_document(self, number: int) -> str | None:
        query = select(models.c.document).where(models.c.loop == self._loop, models.c.id == number)
        with self._engine.connect() as connection:
            return connection.scalar(query)

    def add_schedule(self, entries: Sequence[tuple[float, str, float]], event: Event) -> list[ScheduleEntry]:
        """`entries` are (time, variable, value)."""
        added = []
        with self._engine.begin() as connection:
            for due, variable, value in entries:
                number = self._insert(connection, schedule, time=due, variable=variable, value=value, state="pending")
                added.append(ScheduleEntry(number, due, variable, value))
            store(connection, [event])
        return added

    def pending_schedule(self) -> list[ScheduleEntry]:
        query = select(schedule.c.id, schedule.c.time, schedule.c.variable, schedule.c.value)
        query = query.where(schedule.c.loop == self._loop, schedule.c.state == "pending")
        with self._engine.connect() as connection:
            return [ScheduleEntry(*row) for row in connection.execute(query)]

    def add_experiment(self, request: dict[str, Any], length: int, event: Event) -> int:
        with self._engine.begin() as connection:
            number = self._insert(
                connection, experiments, created=time.time(), request=request, length=length, state="scheduled"
            )
            store(connection, [event])
        return number

    def experiments(self) -> list[ExperimentRecord]:
        query = select(*(column for column in experiments.c if column.name != "loop"))
        query = query.where(experiments.c.loop == self._loop).order_by(experiments.c.id)
        with self._engine.connect() as connection:
            return [ExperimentRecord(*row) for row in connection.execute(query)]

    def _insert(self, connection: Connection, table: Table, **row: Any) -> int:
        return connection.execute(insert(table).values(loop=self._loop, **row).returning(table.c.id)).scalar_one()
