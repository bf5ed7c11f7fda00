"""A throwaway server from the PostgreSQL that is installed on the machine."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import URL

from studies.results import StudyError

DEBIAN = Path("/usr/lib/postgresql")  # which keeps the server's programs off the PATH
PORT = 5432  # only names the socket; given so that PGPORT cannot change it


def find_pg_ctl() -> str | None:
    newest_first = sorted(DEBIAN.glob("[0-9]*/bin/pg_ctl"), key=lambda path: -float(path.parts[-3]))
    return shutil.which("pg_ctl") or next(map(str, newest_first), None)


@contextmanager
def throwaway_postgres() -> Iterator[URL]:
    """It listens only on a Unix socket, in a folder that no other user can enter."""
    if not (pg_ctl := find_pg_ctl()):
        raise StudyError("this needs PostgreSQL's server: install it, and put its pg_ctl on the PATH")
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory(prefix="pg") as folder:  # a short path, because a socket's may not be long
        log = Path(folder, "log")

        def control(*arguments: str) -> None:
            command = [pg_ctl, "--pgdata", "data", *arguments]
            done = subprocess.run(command, cwd=folder, user=user, capture_output=True, text=True)
            if done.returncode:
                logged = log.read_text("utf-8", "replace") if log.exists() else ""
                raise StudyError(f"PostgreSQL's {arguments[0]} failed: {done.stderr}{logged}")

        if user:
            try:
                shutil.chown(folder, user)
            except LookupError:
                raise StudyError(f"PostgreSQL cannot run as root, and there is no user {user!r} to run it") from None
        control("init", "-o", "--username postgres --auth trust --encoding UTF8 --no-locale --no-sync")
        control("start", "--log", str(log), "-o", f"-h '' -p {PORT} -k '{folder}'")
        try:
            yield URL.create("postgresql", "postgres", port=PORT, database="postgres", query={"host": folder})
        finally:
            control("stop", "--mode", "immediate")
