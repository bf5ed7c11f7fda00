"""`modmpc study`."""

from importlib import import_module
from typing import Annotated, Literal

import typer

from modmpc.arguments import AsJson
from modmpc.terminal import explaining, print_json, print_table, progress, say, start_logging


def study(
    name: Literal["cstr", "plants", "speed", "faults", "endurance"],
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="For cstr and plants, data sets; for speed, repeats.")
    ] = 10,
    faults: Annotated[int, typer.Option(min=1, help="For faults, how many to inject.")] = 504,
    seed: Annotated[int, typer.Option(help="For faults, which campaign.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Run a case study or a benchmark. The fault campaign exits 1 if the server broke a rule."""
    from studies.results import StudyError

    arguments = {"faults": (faults, seed), "endurance": ()}.get(name, (seeds,))
    start_logging()
    with explaining(StudyError), progress() as show:
        results = import_module(f"studies.{name}").run(*arguments, show)
    if as_json:
        print_json(results.figures)
    else:
        for table in results.tables:
            say(f"\n{table.title}\n")
            print_table(table.header, table.rows)
    raise typer.Exit(0 if results.passed else 1)
