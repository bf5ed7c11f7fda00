"""A historian's file as samples of one loop."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from db.files.grid import resampled
from db.files.historian import ReadOptions, read
from db.files.textfile import FileError
from identification.dataset import Array
from server.config.fields import LATEST, printable, unknown
from server.config.schema import LoopConfig
from server.errors import Invalid


@dataclass(frozen=True, eq=False)
class LoopTable:
    names: list[str]
    times: Array
    values: Array
    notes: list[str]


def read_for_loop(
    path: Path, config: LoopConfig, tags: Mapping[str, str], options: ReadOptions, max_gap: float | None
) -> LoopTable:
    """`tags` renames variables. A value outside its variable's valid range is bad, as it would be live."""
    for name in tags.keys() - config.variables.keys():
        raise Invalid(unknown("variable", name, config.variables), f"--tags {printable(name)}")
    wanted = {name: tags.get(name, name) for name in config.variables}
    recording = read(path, list(wanted.values()), options, missing_ok=True)
    if recording.clock is None:
        raise FileError(f"{path} has no column of times")
    times, table = resampled(recording, config.sample_time, max_gap)
    if len(times) and not 0 <= times[0] <= times[-1] <= LATEST:
        raise FileError(f"{path} has times before 1970, or too far ahead")
    names = [name for name, tag in wanted.items() if tag in recording.tags]
    values = table[:, [list(recording.tags).index(wanted[name]) for name in names]]
    notes = [f"{path.name}: {recording.notes[0]}", *recording.notes[1:]]
    notes += [f"it has no {tag}" for tag in wanted.values() if tag not in recording.tags]
    notes += ["times without an offset are taken as UTC, unless --timezone is given"] * (recording.clock == "local")
    for name, column in zip(names, values.T, strict=True):
        low, high = config.variables[name].valid or (-1e30, 1e30)
        if outside := np.count_nonzero(wrong := (column < low) | (column > high)):
            column[wrong] = np.nan
            notes.append(f"values of {name} outside its valid range: {outside}")
    return LoopTable(names, times, values, notes)
