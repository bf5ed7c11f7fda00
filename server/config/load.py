"""Reading the configuration file."""

import os
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

from sqlalchemy import URL

from db.engine import DatabaseError, database_url, describe
from db.files.textfile import FileError, read_text
from server.config.fields import parse, unknown
from server.config.overrides import overridden
from server.config.schema import Config, LoopConfig
from server.config.secrets import read_secret
from server.errors import Conflict, Invalid


@dataclass(frozen=True)
class Site:
    """A configuration, and the folder that its paths are relative to."""

    config: Config
    folder: Path
    source: tuple[Path, tuple[str, ...]] | None = None  # the file, and the settings that win over it

    def read_again(self) -> "Site":
        if self.source is None:
            raise Conflict("this server was not started from a configuration file")
        return load(*self.source)

    def loop(self, name: str | None) -> tuple[str, LoopConfig]:
        """The named loop, or the only one."""
        loops = self.config.loops
        if name is None and len(loops) > 1:
            raise Invalid(f"choose one of {', '.join(loops)}", "--loop")
        name = next(iter(loops)) if name is None else name
        if name not in loops:
            raise Invalid(unknown("loop", name, loops), "--loop")
        return name, loops[name]

    @property
    def database(self) -> URL:
        server = self.config.server
        try:
            url = database_url(server.database, self.folder)
        except DatabaseError as error:
            raise Invalid(str(error), "server.database") from None
        sources = server.database_password_env, server.database_password_file
        return url.set(password=read_secret("server.database_password", *sources, self.folder)) if any(sources) else url

    @property
    def spool(self) -> Path:
        """By default beside a SQLite file, and otherwise beside the configuration, named after the database."""
        url = self.database
        if self.config.server.spool is not None:
            return self.folder / self.config.server.spool
        if url.get_backend_name() == "sqlite":
            return Path(f"{url.database}.spool")
        folder = self.folder if os.access(self.folder, os.W_OK) else Path.home()
        return folder / f"modmpc-{sha256(describe(url).encode()).hexdigest()[:8]}.spool"


def load(path: Path, settings: Iterable[str] = ()) -> Site:
    """`settings` are KEY=VALUE, and win over the file."""
    source = path.absolute(), tuple(settings)
    return Site(parse(Config, overridden(read_toml(path), source[1])), path.resolve().parent, source)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except FileError as error:
        raise Invalid(str(error)) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise Invalid(f"{path} is not valid TOML: {error}") from None
