import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from db.files.datasets import Sampling, read_dataset
from db.files.historian import ReadOptions
from db.files.textfile import FileError
from identification.dataset import Signals

SIGNALS = Signals(("T °C",), ("valve",))
PLAIN = "time,valve,T °C\n0,1.5,20.25\n10,-2,21.125\n20,3e-1,1022\n"
VALUES = [[20.25, 1.5], [21.125, -2], [1022, 0.3]]


def read(tmp_path, content, signals=SIGNALS, skip_bad=False, **sampling):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dataset([path], signals, ReadOptions(strict=not skip_bad), Sampling(**sampling))[0]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\n\n,,\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("-2", "\u22122"),
        PLAIN.upper(),
        PLAIN.replace("1022", '"1,022"'),
        "Export of the unit, by shift\n\n" + PLAIN,
        '"time","valve","T °C"\n"0","1,5","20,25"\n"10","-2","21,125"\n"20","0,3","1022"\n',
        "time,valve,T °C\n20,0.3,1022\n10,-2,21.125\n0,1.5,20.25\n",
        "Time [ms],valve,T °C\n0,1.5,20.25\n10000,-2,21.125\n20000,0.3,1022\n",
        "timestamp,valve,T °C\n2024-03-31T01:59:50+01:00,1.5,20.25\n2024-03-31 03:00:00+02:00,-2,21.125\n"
        "2024-03-31T01:00:10Z,0.3,1022\n",
    ],
)
def test_however_it_was_saved_a_file_gives_the_same_values(tmp_path, content):
    data = read(tmp_path, content)
    assert data.values.tolist() == VALUES
    assert data.signals.sample_time == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (PLAIN.replace("valve", "valves"), r"no column 'valve'; it has valves, T °C\. Did you mean 'valves'"),
        (PLAIN.replace("time", "valve"), "2 columns named 'valve'"),
        (PLAIN.replace("-2", "NaN"), "line 3, column valve: 'NaN' is not a finite number"),
        (PLAIN.replace("-2", "1e999"), "line 3, column valve: '1e999' is not a finite number"),
        ("title\n" + PLAIN.replace("-2", ""), "line 4, column valve: an empty cell"),
        (PLAIN.replace("-2", "-2,5"), "line 3: 4 cells, but the header has 3"),
        (PLAIN.replace("1022", '"10,22"'), "line 4, column T °C: '10,22' has a decimal comma where other rows have"),
        ("valve;T °C\n1;998\n2;1,022\n", "'1,022' may have a decimal comma or a thousands mark"),
        (PLAIN + "20,1,1\n", "line 5, column time: '20' is not a sample after the row before"),
        (PLAIN.replace("\n0,", "\nMonday,"), "line 2, column time: 'Monday' is no date, time or count of seconds"),
        ("time,valve,T °C\n45365.41667,1,2\n45365.41736,2,3\n", "a spreadsheet's count of days"),
        (b"PK\x03\x04rest", "an archive or a damaged spreadsheet"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, content)


def test_missing_rows_and_skipped_cells_become_gaps(tmp_path):
    data = read(tmp_path, PLAIN.replace("-2", "Bad") + "90,1,2\n", skip_bad=True)
    assert np.isfinite(data.values).all(axis=1).tolist() == [True, False, True, False, True]
    assert data.signals.sample_time == 10


def test_a_historians_word_for_no_value_is_a_gap_and_so_is_a_bad_slice(tmp_path):
    assert np.isnan(read(tmp_path, PLAIN.replace("-2", "I/O Timeout")).values[:, 1]).tolist() == [False, True, False]
    assert np.isnan(read(tmp_path, PLAIN, exclude=[(5, 15)]).values).all(axis=1).tolist() == [False, True, False]
    with pytest.raises(FileError, match="slice 1 holds no row"):
        read(tmp_path, PLAIN, exclude=[(50, 60)])


def test_several_files_are_parted_by_a_gap_and_must_agree_on_the_sample_time(tmp_path):
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.csv")]
    for path, text in zip(paths, (PLAIN, PLAIN, "time,valve,T °C\n0,1,1\n5,2,2\n"), strict=True):
        path.write_text(text, encoding="utf-8")
    values = read_dataset(paths[:2], SIGNALS, ReadOptions())[0].values
    assert np.array_equal(values, [*VALUES, [np.nan] * 2, *VALUES], equal_nan=True)
    with pytest.raises(FileError, match="a sample every 5 s, and not every 10 s; give --every"):
        read_dataset(paths, SIGNALS, ReadOptions())


def test_an_input_that_is_stored_on_change_is_held_at_the_outputs_rate(tmp_path):
    rows = [f"T °C,{time},{time / 10}" for time in range(0, 60, 10)] + ["valve,0,5", "valve,23,7"]
    data = read(tmp_path, "tag,time,value\n" + "\n".join(rows))
    assert (data.signals.sample_time, data.values[:, 1].tolist()) == (10, [5, 5, 5, 7, 7, 7])


def test_a_given_sample_time_replaces_the_time_column(tmp_path):
    data = read(tmp_path, PLAIN.replace("\n0,", "\nMonday,"), Signals(("T °C",), ("valve",), sample_time=4.0))
    assert (data.values.tolist(), data.signals.sample_time) == (VALUES, 4)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.integers(0, len(PLAIN)), st.binary(max_size=6))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, place, junk):
    try:
        data = read(tmp_path, PLAIN.encode()[:place] + junk + PLAIN.encode()[place:])
    except FileError as error:
        assert "data.csv" in str(error)
    else:
        assert not np.isinf(data.values).any()
