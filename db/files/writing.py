"""Clean CSV."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from typing import Any

import numpy as np

from db.files.clock import Clock
from identification.dataset import Array

CHUNK = 20_000  # rows


def lines(rows: Iterable[Sequence[Any]]) -> str:
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def header(names: Iterable[str]) -> str:
    """Names are the only users' text in a file. One that would run as a formula gets a quote before it."""
    shown = (re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", name).strip() for name in names)
    guarded = [f"'{name}" if name.startswith(tuple("=+-@")) else name for name in shown]
    # Quoted, or a spreadsheet that splits at semicolons would find a cell that starts after one.
    return (
        ",".join('"{}"'.format(name.replace('"', '""')) if set(name) & set(',;"|') else name for name in guarded) + "\n"
    )


def table(names: Iterable[str], times: Array, values: Array, clock: Clock | None) -> Iterator[str]:
    yield header(["time", *names])
    milliseconds = np.round(times * 1000).astype(np.int64)
    fractions = bool((milliseconds % 1000).any())
    for start in range(0, len(times), CHUNK):
        part = slice(start, start + CHUNK)
        if clock in ("utc", "local"):
            moments = milliseconds[part].astype("datetime64[ms]")
            shown = np.datetime_as_string(moments, "ms" if fractions else "s", "UTC" if clock == "utc" else "naive")
            labels = shown.tolist()
        else:
            labels = [f"{time:.15g}" for time in times[part].tolist()]
        rows = zip(labels, values[part].tolist(), strict=True)
        yield "".join(f"{label},{','.join([repr(v) if v == v else '' for v in row])}\n" for label, row in rows)
