"""A throwaway server from the PostgreSQL that is installed on the machine."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import URL

from studies.results import StudyError

DEBIAN = Path("/usr/lib/postgresql")  # which keeps the server's programs off the PATH
PORT = 5432  # only names the socket; given so that PGPORT cannot change it
PATIENCE = 60  # seconds, for the start
INITDB = "-D data --username postgres --auth trust --encoding UTF8 --no-locale --no-sync"


def find_programs() -> Path | None:
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    installed = (path.parent for path in DEBIAN.glob("[0-9]*/bin/initdb"))
    return max(installed, key=lambda folder: float(folder.parent.name), default=None)


@contextmanager
def throwaway_postgres() -> Iterator[URL]:
    """It listens only on a Unix socket, in a folder that no other user can enter."""
    if not (programs := find_programs()):
        raise StudyError("this needs PostgreSQL's server: install it, and put its initdb on the PATH")
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    # A short path, because a socket's may not be long.
    with tempfile.TemporaryDirectory(prefix="pg") as folder, Path(folder, "log").open("ab") as log:
        if user:
            try:
                shutil.chown(folder, user)
            except LookupError:
                raise StudyError(f"PostgreSQL cannot run as root, and there is no user {user!r} to run it") from None

        def start(program: str, *arguments: str) -> "subprocess.Popen[bytes]":
            return subprocess.Popen([programs / program, *arguments], cwd=folder, user=user, stdout=log, stderr=log)

        def failure() -> StudyError:
            return StudyError(f"PostgreSQL did not start:\n{Path(log.name).read_text('utf-8', 'replace')}")

        if start("initdb", *INITDB.split()).wait():
            raise failure()
        # Not by pg_ctl, which detaches the server, so that it would outlive an interrupted run.
        with start("postgres", "-D", "data", "-h", "", "-p", str(PORT), "-k", folder) as server:
            try:
                deadline = time.monotonic() + PATIENCE
                while start("pg_isready", "-q", "-h", folder, "-p", str(PORT), "-U", "postgres").wait():
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise failure()
                    time.sleep(0.05)
                yield URL.create("postgresql", "postgres", port=PORT, database="postgres", query={"host": folder})
            finally:
                server.send_signal(signal.SIGQUIT)  # its immediate shutdown
