"""What a study returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from server.reports.content import Plot, Table

Progress = Callable[[str], None]


class StudyError(Exception):
    """A study or a demo cannot go on. The message is written for the user."""


@dataclass(frozen=True)
class Results:
    """`tables` are for reading, and `figures` holds the same and each run's own numbers, for JSON."""

    tables: list[Table]
    figures: dict[str, Any]
    passed: bool = True  # for a study that has rules to keep
    title: str = "modmpc"
    notes: Sequence[str] = ()  # paragraphs
    plots: Sequence[Plot] = ()
