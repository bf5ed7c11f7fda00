"""Reading the configuration file."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import URL

from db.engine import DatabaseError, database_url
from db.textfile import FileError, read_text
from server.config.fields import parse
from server.config.schema import Config
from server.errors import Invalid


@dataclass(frozen=True)
class Site:
    """A configuration, and the folder that its paths are relative to."""

    config: Config
    folder: Path

    @property
    def database(self) -> URL:
        try:
            return database_url(self.config.server.database, self.folder)
        except DatabaseError as error:
            raise Invalid(str(error), "server.database") from None


def load(path: Path) -> Site:
    try:
        document = tomllib.loads(read_text(path))
    except FileError as error:
        raise Invalid(str(error)) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise Invalid(f"{path} is not valid TOML: {error}") from None
    return Site(parse(Config, document), path.resolve().parent)
