"""Secrets are named in the configuration and never written in it."""

import os
from pathlib import Path

from db.files.textfile import FileError, read_text
from server.errors import Invalid


def read_secret(key: str, variable: str | None, file: str | None, folder: Path) -> str:
    """From the environment variable of `key`_env, or else the file of `key`_file."""
    if variable is not None:
        if not (secret := os.environ.get(variable, "")).strip():
            raise Invalid("the environment variable that it names is not set", f"{key}_env")
        return secret
    try:
        secret = read_text(folder / str(file)).strip("\n")
    except FileError as error:
        raise Invalid(str(error), f"{key}_file") from None
    if not secret.strip():
        raise Invalid(f"{file} is empty", f"{key}_file")
    return secret
