"""`modmpc backup` and `modmpc restore`."""

from pathlib import Path
from typing import Annotated

import typer

from modmpc.arguments import ConfigFile
from modmpc.terminal import explaining, say

BackupFile = Annotated[Path, typer.Argument(help="The backup, which is a SQLite file.")]


def backup(config: ConfigFile, file: BackupFile) -> None:
    """Copy the database to one file, also while the server runs."""
    from db.backup import back_up
    from db.engine import DatabaseError
    from server.config.load import load
    from server.errors import Refusal

    with explaining(Refusal, DatabaseError):
        say(f"Wrote {back_up(load(config).database, file)} rows to {file}.")


def restore(config: ConfigFile, file: BackupFile) -> None:
    """Fill an empty database from a backup. The two may be of different kinds."""
    from db import backup as backups
    from db.engine import DatabaseError
    from server.config.load import load
    from server.errors import Refusal

    with explaining(Refusal, DatabaseError):
        say(f"Restored {backups.restore(file, load(config).database)} rows.")
