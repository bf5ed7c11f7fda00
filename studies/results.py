"""What a study returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Progress = Callable[[str], None]


class StudyError(Exception):
    """A study or a demo cannot go on. The message is written for the user."""


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Results:
    """`tables` are for reading, and `figures` holds the same and each run's own numbers, for JSON."""

    tables: list[Table]
    figures: dict[str, Any]
    passed: bool = True  # for a study that has rules to keep


def figure(*values: float) -> str:
    """Three significant digits each, joined by slashes."""
    return " / ".join(f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}" for value in values)
