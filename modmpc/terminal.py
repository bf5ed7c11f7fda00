"""Printing. Results go to standard output, and everything else to standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import NoReturn

import typer

QUIET = 5.0  # seconds between lines of progress, where they cannot overwrite each other


def tell(message: str) -> None:
    print(_harmless(message), file=sys.stderr)


def warn(message: str) -> None:
    tell(f"warning: {message}")


def fail(message: object) -> NoReturn:
    tell(f"error: {message}")
    raise typer.Exit(1)


@contextmanager
def explaining(*mistakes: type[Exception], about: str = "") -> Iterator[None]:
    """End with the message of an error of these kinds, and no traceback."""
    try:
        yield
    except mistakes as error:
        fail(f"{about}{error}")


def say(text: str) -> None:
    """Print at once, also where the terminal lacks a character."""
    encoding = sys.stdout.encoding or "utf-8"
    print(_harmless(text).encode(encoding, "replace").decode(encoding), flush=True)


def stream(parts: Iterable[str]) -> None:
    """Data, in UTF-8 and with Unix line ends whatever the terminal."""
    for part in parts:
        sys.stdout.buffer.write(part.encode())
    sys.stdout.flush()


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        say("   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    live, shown, width = sys.stderr.isatty(), -QUIET, 0

    def show(text: str) -> None:
        nonlocal shown, width
        if live or monotonic() - shown >= QUIET:
            print(text.ljust(width) if live else text, end="\r" if live else "\n", file=sys.stderr, flush=True)
            shown, width = monotonic(), len(text)

    try:
        yield show
    finally:
        if live:
            show("")


def start_logging(level: int = logging.INFO, formatter: logging.Formatter | None = None) -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    if formatter is not None:
        logging.getLogger().handlers[0].setFormatter(formatter)
    logging.getLogger("server").setLevel(level)
    # It logs a traceback for each dropped connection, which the loop reports in one line.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)


def _harmless(text: str) -> str:
    """A tag's or a column's name must not be able to send codes to the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
