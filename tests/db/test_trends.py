from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from db import trends as trends_module
from db.engine import database_url, open_database
from db.history import History
from db.records import SampleRecord
from db.store import Store
from db.transfer import import_samples

START = 1.7e9


def logged(url, times, values):
    engine = open_database(database_url(url, Path()))
    Store(engine, "a").save(
        SampleRecord(
            "a", number, START + time, "auto", False, {"y": None if np.isnan(y) else y}, {"setpoint": {"y": 1}}
        )
        for number, (time, y) in enumerate(zip(times.tolist(), values.tolist(), strict=True), start=1)
    )
    return engine, History(engine, "a").trends(1.0)


def column(trend, key="values:y"):
    return trend.values[:, trend.keys.index(key)]


@pytest.fixture(scope="module")
def long_log(tmp_path_factory):
    random = np.random.default_rng(0)
    times = np.r_[0:9000, 400_000:409_000].astype(float)
    values = np.where(random.random(len(times)) < 0.01, np.nan, random.standard_cauchy(len(times)))
    engine, trends = logged(f"sqlite:///{tmp_path_factory.mktemp('log') / 'test.db'}", times, values)
    yield times, values, trends
    engine.dispose()


@settings(max_examples=40)
@given(st.sampled_from([0, 400_000]), st.floats(-2000, 8900), st.floats(1, 7), st.integers(10, 700))
def test_every_sample_lies_within_the_points_about_it_and_no_point_is_made_up(long_log, part, offset, decades, points):
    (times, values, trends), start, span = long_log, part + offset, 10**decades
    trend = trends.between(START + start, START + start + span, points)
    inside = (times >= start) & (times <= start + span) & ~np.isnan(values)
    assert trend.complete and len(trend.times) <= 4 * points + 4
    if inside.any():
        shown, at = column(trend), trend.times - START
        assert set(shown[~np.isnan(shown)]) <= set(values)
        assert (np.diff(at) >= 0).all()
        for index in (np.argmax(values[inside]), np.argmin(values[inside]), 0, -1):
            near = shown[np.abs(at - times[inside][index]) <= 2 * span / points + 8]
            assert np.nanmin(near) <= values[inside][index] <= np.nanmax(near)


def test_a_gap_breaks_the_line(long_log):
    *_, trends = long_log
    assert np.isnan(column(trends.between(START, START + 409_000, 100), "setpoints:y")[6:-8]).all()


def test_summaries_are_made_bit_by_bit_kept_and_dropped_by_an_import(database, monkeypatch):
    monkeypatch.setattr(trends_module, "MOST_READ", 1000)
    engine, trends = logged(database, np.arange(4000.0, 8000), np.zeros(4000))
    assert not trends.between(START, START + 8000, 100).complete
    assert [trends.catch_up() for _ in range(8)][-1] is False
    assert trends.between(START, START + 8000, 100).complete
    import_samples(engine, "a", ["y"], START + np.array([3990.0]), np.array([[7.0]]), 1.0, lambda _: None)
    assert np.nanmax(column(trends.between(START, START + 8000, 100))) == 7
    engine.dispose()


def test_a_log_of_imported_samples_alone_is_summarised_and_a_late_sample_still_shows(database, monkeypatch):
    monkeypatch.setattr(trends_module, "MOST_READ", 1000)
    engine, trends = logged(database, np.empty(0), np.empty(0))
    import_samples(engine, "a", ["y"], START + np.arange(4000.0), np.zeros((4000, 1)), 1.0, lambda _: None)
    assert [trends.catch_up() for _ in range(8)][-1] is False
    assert trends.between(START, START + 4000, 100).complete
    Store(engine, "a").save([SampleRecord("a", 1, START + 100.5, "auto", False, {"y": 7.0}, {})])
    assert np.nanmax(column(trends.between(START, START + 4000, 100))) == 7
    engine.dispose()
