"""Opening a database, and bringing it up to date."""

import sqlite3
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

TIMEOUT = 3  # seconds that a locked or silent database may hold up a caller


class DatabaseError(Exception):
    """The database cannot be used. The message holds no password."""


def database_url(text: str, folder: Path) -> URL:
    """The URL with its driver, and a SQLite file taken relative to `folder`."""
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise DatabaseError("not a database URL; use sqlite:///FILE or postgresql://USER@HOST/NAME") from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite":
        raise DatabaseError(f"{url.get_backend_name()} is not supported; use sqlite or postgresql")
    if url.database in (None, "", ":memory:"):
        raise DatabaseError("a SQLite database needs a file, as in sqlite:///modmpc.db")
    return url.set(drivername="sqlite", database=str(folder / str(url.database)))


def connect(url: URL) -> Engine:
    if url.get_backend_name() == "sqlite":
        engine = create_engine(url, connect_args={"timeout": TIMEOUT})
        event.listen(engine, "connect", _prepare_sqlite)
        event.listen(engine, "begin", _begin_sqlite)
        return engine
    arguments = {
        "connect_timeout": TIMEOUT,
        "tcp_user_timeout": 3000 * TIMEOUT,
        "options": f"-c lock_timeout={TIMEOUT}s",
    }
    try:
        return create_engine(url, pool_pre_ping=True, connect_args=arguments)
    except ImportError:
        raise DatabaseError("PostgreSQL needs an extra: pip install 'psycopg[binary]' httpx") from None


def open_database(url: URL) -> Engine:
    """Connect, and create or migrate the tables."""
    engine = connect(url)
    config = Config()
    config.set_main_option("script_location", "db:migrations")
    try:
        with engine.begin() as connection:
            if engine.dialect.name == "postgresql":  # several servers may start at once
                connection.exec_driver_sql("SELECT pg_advisory_xact_lock(hashtext('modmpc migrations'))")
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except CommandError:
        raise DatabaseError(f"{describe(url)} was written by a later modmpc; upgrade this one") from None
    except SQLAlchemyError as error:
        raise DatabaseError(f"cannot open {describe(url)}: {cause(error)}") from None
    return engine


def is_absent(url: URL) -> bool:
    """Connecting to a SQLite file that is not there would create it."""
    return url.get_backend_name() == "sqlite" and not Path(str(url.database)).exists()


def describe(url: URL) -> str:
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string(hide_password=True)


def cause(error: Exception) -> str:
    """The driver's own words, without the statement and its values."""
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # the driver would commit each step of a migration on its own
    connection.execute("PRAGMA journal_mode = WAL")  # readers then never block the writer


def _begin_sqlite(connection: Connection) -> None:
    connection.exec_driver_sql("BEGIN")
