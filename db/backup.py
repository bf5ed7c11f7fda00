"""Copying a whole database, between SQLite and PostgreSQL alike."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import URL, Engine, func, insert, inspect, select
from sqlalchemy.exc import SQLAlchemyError

from db.engine import DatabaseError, cause, connect, describe, open_database
from db.tables import metadata

BATCH = 2000
TABLES = [table for table in metadata.sorted_tables if not table.info.get("transient")]


def back_up(source: URL, file: Path) -> int:
    """Returns the number of rows. The file appears only once it is whole."""
    if file.exists():
        raise DatabaseError(f"{file} exists already; choose another name")
    if source.get_backend_name() == "sqlite" and not Path(str(source.database)).exists():
        raise DatabaseError(f"{describe(source)} does not exist")
    try:
        with TemporaryDirectory(dir=file.parent) as folder:
            draft = Path(folder) / "backup.db"
            rows = _copy(source, _url(draft))
            draft.replace(file)
    except OSError as error:
        raise DatabaseError(f"cannot write {file}: {error.strerror}") from None
    return rows


def restore(file: Path, target: URL) -> int:
    with TemporaryDirectory() as folder:
        # A copy, because an older backup is migrated on opening.
        try:
            source = _url(Path(shutil.copyfile(file, Path(folder) / "backup.db")))
        except OSError as error:
            raise DatabaseError(f"cannot read {file}: {error.strerror}") from None
        engine = connect(source)
        try:
            is_ours = inspect(engine).has_table("alembic_version") and inspect(engine).has_table("samples")
        except SQLAlchemyError:
            is_ours = False
        engine.dispose()
        if not is_ours:
            raise DatabaseError(f"{file} is not a backup of modmpc")
        return _copy(source, target)


def _copy(source: URL, target: URL) -> int:
    with ExitStack() as stack:
        engines = []
        for url in (source, target):
            engines.append(open_database(url))
            stack.callback(engines[-1].dispose)
        try:
            return _copy_rows(*engines)
        except SQLAlchemyError as error:
            raise DatabaseError(f"nothing was copied: {cause(error)}") from None


def _copy_rows(source: Engine, target: Engine) -> int:
    """From one snapshot, in one transaction."""
    if source.dialect.name == "postgresql":
        source = source.execution_options(isolation_level="REPEATABLE READ")
    count = 0
    with source.begin() as reading, target.begin() as writing:
        if any(writing.execute(select(table).limit(1)).first() for table in TABLES):
            raise DatabaseError(f"{describe(target.url)} is not empty; restore into a new database")
        for table in TABLES:
            for rows in reading.execute(select(table).execution_options(yield_per=BATCH)).mappings().partitions():
                writing.execute(insert(table), [dict(row) for row in rows])
                count += len(rows)
            if target.dialect.name == "postgresql" and "id" in table.c:
                sequence = func.pg_get_serial_sequence(table.name, "id")
                writing.execute(select(func.setval(sequence, func.max(table.c.id))))
    return count


def _url(path: Path) -> URL:
    return URL.create("sqlite", database=str(path))
