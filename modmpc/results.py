"""Showing what a study or a simulation found."""

from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING

from modmpc.terminal import explaining, print_json, print_table, say

if TYPE_CHECKING:
    from studies.results import Results


def show_results(results: "Results", as_json: bool, report: Path | None) -> None:
    if as_json:
        print_json(results.figures)
    else:
        for table in results.tables:
            say(f"\n{table.title}\n")
            print_table(table.header, table.rows)
        for note in results.notes:
            say("\n" + fill(note, 110))
    if report is not None:
        from db.files.textfile import FileError, write_text
        from server.reports.page import page

        with explaining(FileError):
            write_text(report, page(results.title, [*results.notes, *results.tables, *results.plots]))
