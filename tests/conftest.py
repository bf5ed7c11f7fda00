import itertools
import os
from pathlib import Path

# Before numpy loads, here and in every child process: the tests already run side by side.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of a hundred child processes compiles the source anew
for name in [name for name in os.environ if name.startswith("MODMPC_")]:
    del os.environ[name]

import pytest
from hypothesis import settings
from sqlalchemy import create_engine

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(autouse=True)
def quick_children(monkeypatch):
    from tests import forking

    for module in ("server.commands.fit_process", "server.user_models.loading"):
        monkeypatch.setattr(f"{module}.get_context", lambda _: forking.CONTEXT)


@pytest.fixture
def recordings():
    if not (SHARED / "data").is_dir():
        pytest.skip("the recordings of real processes are not beside this checkout, in ../shared/data")
    return SHARED / "data"


@pytest.fixture(scope="session")
def new_postgres_database():
    """A real PostgreSQL on a Unix socket, and a function that gives the URL of a new database in it."""
    from studies.benchmarks.postgres import find_programs, throwaway_postgres

    if not find_programs():
        assert not os.environ.get("CI"), "CI must install PostgreSQL"
        pytest.skip("these tests need PostgreSQL's server, and none is installed")
    with throwaway_postgres() as url:
        admin = create_engine(url.set(drivername="postgresql+psycopg"), isolation_level="AUTOCOMMIT")
        numbers = itertools.count()

        def create():
            name = f"test{next(numbers)}"
            with admin.connect() as connection:
                connection.exec_driver_sql(f"CREATE DATABASE {name}")
            return str(url.set(database=name))

        yield create
        admin.dispose()


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    """The URL of an empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'test.db'}"
    return request.getfixturevalue("new_postgres_database")()


@pytest.fixture
def rig(tmp_path, monkeypatch):
    from tests import address_space
    from tests.rig import Rig

    monkeypatch.setattr(address_space.InternalServer, "load_standard_address_space", address_space.build_once)
    rig = Rig(tmp_path)
    yield rig
    rig.close()


@pytest.fixture
def commands(tmp_path):
    from tests.commands import Commands

    commands = Commands(tmp_path)
    yield commands
    commands.close()
