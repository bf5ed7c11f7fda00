"""Storing records."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, Table, update
from sqlalchemy.dialects import postgresql, sqlite

from db import tables
from db.records import Change, Event, Record, SampleRecord, ScheduleUpdate


def store(connection: Connection, records: Iterable[Record]) -> None:
    """Store records in their order. One that is already there is skipped, so a batch can be sent again."""
    for _, group in groupby(records, type):
        batch = list(group)
        match batch[0]:
            case SampleRecord():
                insert_once(connection, tables.samples, [vars(record) for record in batch])
            case Event():
                insert_once(connection, tables.events, [vars(record) for record in batch])
            case Change():
                rows = [vars(record).copy() for record in batch]
                for row in rows:
                    # Inside an object, because SQLite would turn a bare JSON number into one of its own.
                    row["values"] = {name: row.pop(name) for name in ("old", "new", "file")}
                insert_once(connection, tables.changes, rows)
            case first:
                table = tables.schedule if isinstance(first, ScheduleUpdate) else tables.experiments
                for row in map(vars, batch):
                    connection.execute(update(table).where(table.c.id == row["id"]).values(row))


def insert_once(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    insert = sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)
    connection.execute(insert.on_conflict_do_nothing(), rows)
