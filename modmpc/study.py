"""`modmpc study`."""

from importlib import import_module
from typing import Annotated, Literal

import typer

from modmpc.terminal import explaining, print_json, print_table, progress, say


def study(
    name: Literal["cstr", "plants", "speed"],
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Data sets, or for speed, repeats.")] = 10,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Run a case study or a benchmark."""
    from studies.results import StudyError

    with explaining(StudyError), progress() as show:
        results = import_module(f"studies.{name}").run(seeds, show)
    if as_json:
        print_json(results.figures)
        return
    for table in results.tables:
        say(f"\n{table.title}\n")
        print_table(table.header, table.rows)
