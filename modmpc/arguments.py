"""Arguments that several commands take."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from modmpc.terminal import explaining, fail

T = TypeVar("T")

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
ConfigFile = Annotated[Path, typer.Argument(help="The TOML configuration.")]
LoopName = Annotated[str | None, typer.Option(metavar="NAME", help="Which loop, if there are several.")]
Report = Annotated[Path | None, typer.Option(metavar="HTML", help="Write one self-contained page, with plots.")]
Endpoint = Annotated[str, typer.Argument(help="Such as opc.tcp://plc:4840.")]


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def by_name(advice: str, text: str, convert: Callable[[str], T]) -> dict[str, T]:
    try:
        return {name.strip(): convert(value) for name, value in (pair.rsplit("=", 1) for pair in names(text))}
    except ValueError:
        fail(advice)


def duration(flag: str, text: str) -> float:
    from server.config.fields import LONGEST, seconds

    with explaining(ValueError, about=f"{flag}: "):
        value = seconds(text)
    if not isinstance(value, float) or not 0 < value <= LONGEST:
        fail(f"{flag}: {text} is not a positive duration")
    return value


def check_destination(flag: str, path: Path | None, *sources: Path | None) -> None:
    """Before the work, and not after it."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        fail(f"{flag}: {path} is not a file in a folder that exists")
    if path.resolve() in (source.resolve() for source in sources if source):
        fail(f"{flag}: {path} holds the data, which would be lost")
