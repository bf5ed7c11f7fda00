"""Putting the tags of a recording on common times."""

from collections.abc import Iterable

import numpy as np

from db.files.historian import Recording, Series
from db.files.sheet import MOST_CELLS
from db.files.textfile import FileError
from identification.dataset import Array

LONG = 5  # times the usual interval, from which a silence is a gap
EXACT = 1e-3  # of a sample


def aligned(recording: Recording) -> tuple[Array, Array]:
    """Every time in the recording, and the values (times, tags), with NaN where a tag has none."""
    times = np.unique(np.concatenate([series.times for series in recording.tags.values()]))
    table = _table(len(times), len(recording.tags))
    for column, series in zip(table.T, recording.tags.values(), strict=True):
        column[np.searchsorted(times, series.times)] = series.values
    return times, table


def resampled(recording: Recording, every: float, max_gap: float | None = None) -> tuple[Array, Array]:
    """Each tag's last value at even times, never across a bad value or a gap.

    Times that are already that far apart are kept. Others become multiples of `every`, the same for any file.
    """
    if recording.clock is None:
        table = aligned(recording)[1]
        return every * np.arange(len(table), dtype=float), table
    known = np.unique(np.concatenate([series.times for series in recording.tags.values()]))
    if not len(known):
        return aligned(recording)
    steps = (known - known[0]) / every
    phase = known[0] if np.abs(steps - steps.round()).max() < EXACT else 0.0
    first, last = np.ceil((known[0] - phase) / every - EXACT), np.floor((known[-1] - phase) / every + EXACT)
    table = _table(max(int(last - first) + 1, 0), len(recording.tags))
    times = phase + every * (first + np.arange(len(table)))
    reached = times + EXACT * every
    alive = _within(
        known, reached, every, max_gap, np.quantile(np.diff(known), 0.9, method="lower") if len(known) > 1 else 0
    )
    for column, series in zip(table.T, recording.tags.values(), strict=True):
        if len(series.times):
            latest = np.searchsorted(series.times, reached, side="right") - 1
            period = _period(series)
            fresh = (
                alive
                if period is None and max_gap is None
                else _within(series.times, reached, every, max_gap, period or 0)
            )
            column[:] = np.where((latest >= 0) & fresh, series.values[latest], np.nan)
    return times, table


def usual_interval(series: Iterable[Series]) -> float:
    """That of the slowest."""
    return max((float(np.median(np.diff(each.times))) for each in series if len(each.times) > 1), default=1.0)


def _period(series: Series) -> float | None:
    """Of a tag that is sampled at a fixed rate. One that is stored on change has none, and holds until it changes."""
    steps = np.diff(series.times)
    usual = float(np.median(steps)) if len(steps) > 3 else 0.0
    return usual if usual and np.mean(np.abs(steps - usual) < 0.2 * usual) >= 0.75 else None


def _within(known: Array, times: Array, every: float, max_gap: float | None, usual: float) -> np.ndarray:
    """Whether each time lies outside the gaps of `known`. The value before a gap holds for one usual interval."""
    latest = np.maximum(np.searchsorted(known, times, side="right") - 1, 0)
    silence = np.diff(known, append=max(times[-1] if len(times) else 0, known[-1]))[latest]
    longest = max(LONG * usual, every) if max_gap is None else max_gap
    return (silence <= longest + EXACT * every) | (times - known[latest] < max(min(usual, longest), 2 * EXACT * every))


def _table(rows: int, columns: int) -> Array:
    if rows * columns > MOST_CELLS:
        raise FileError(
            f"that makes {rows:,} rows of {columns} tags, over {MOST_CELLS:,} values; give a longer --every"
        )
    return np.full((rows, columns), np.nan)
