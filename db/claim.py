"""One writer for each loop: a lock that ends with its process, however that ends."""

import sqlite3
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Protocol

from sqlalchemy import Connection, Engine, func, select
from sqlalchemy.exc import SQLAlchemyError

from db.engine import DatabaseError, cause, connect


class Claim(Protocol):
    def hold(self) -> bool:
        """Take the lock or confirm it. False if another has it; `DatabaseError` if nobody can tell."""

    def release(self) -> None: ...


def claim(engine: Engine, loop: str) -> Claim:
    if engine.dialect.name == "sqlite":
        database = Path(str(engine.url.database)).resolve()
        return _FileClaim(database.with_name(f"{database.name}.{loop}.lock"))
    return _AdvisoryClaim(connect(engine.url), loop)


class _FileClaim:
    """SQLite's own lock on a file beside the database, which works on every operating system."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection: sqlite3.Connection | None = None

    def hold(self) -> bool:
        try:
            if self._connection is None:
                self._connection = sqlite3.connect(self._path, timeout=0, isolation_level=None, check_same_thread=False)
                self._connection.execute("PRAGMA journal_mode = OFF")
                self._connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            self.release()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise DatabaseError(f"cannot lock {self._path}: {error}") from None
        return self._connection is not None

    def release(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


class _AdvisoryClaim:
    """A PostgreSQL session's lock. It is lost when the database restarts, and must then be taken again."""

    def __init__(self, engine: Engine, loop: str) -> None:
        self._engine = engine.execution_options(isolation_level="AUTOCOMMIT")
        self._key = int.from_bytes(sha256(f"modmpc {loop}".encode()).digest()[:8], signed=True)
        self._connection: Connection | None = None

    def hold(self) -> bool:
        try:
            if self._connection is not None:
                with suppress(SQLAlchemyError):
                    return bool(self._connection.scalar(select(1)))
                self.release()
            self._connection = self._engine.connect()
            # So that the lock of a machine that lost power ends in seconds, and not in hours.
            self._connection.exec_driver_sql(
                "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4"
            )
            if not self._connection.scalar(select(func.pg_try_advisory_lock(self._key))):
                self.release()
        except SQLAlchemyError as error:
            self.release()
            raise DatabaseError(cause(error)) from None
        return self._connection is not None

    def release(self) -> None:
        if self._connection is not None:
            self._connection.invalidate()  # closes the session; a pooled one would keep the lock
            self._connection.close()
            self._connection = None
