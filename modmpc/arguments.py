"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from modmpc.terminal import explaining, fail

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
ConfigFile = Annotated[Path, typer.Argument(help="The TOML configuration.")]
Endpoint = Annotated[str, typer.Argument(help="Such as opc.tcp://plc:4840.")]


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def duration(flag: str, text: str) -> float:
    from server.config.fields import LONGEST, seconds

    with explaining(ValueError, about=f"{flag}: "):
        value = seconds(text)
    if not isinstance(value, float) or not 0 < value <= LONGEST:
        fail(f"{flag}: {text} is not a positive duration")
    return value
