import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from db.files.csvfile import read_csv
from db.files.textfile import FileError
from identification.dataset import Signals

SIGNALS = Signals(("T °C",), ("valve",))
PLAIN = "time,valve,T °C\n0,1.5,20.25\n10,-2,21.125\n20,3e-1,1022\n"
VALUES = [[20.25, 1.5], [21.125, -2], [1022, 0.3]]


def read(tmp_path, content, signals=SIGNALS, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_csv(path, signals, **options)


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
        (PLAIN.replace("valve", "valves"), r"no column 'valve'; it has time, valves, T °C\. Did you mean 'valves'"),
        (PLAIN.replace("time", "valve"), "2 columns named 'valve'"),
        (PLAIN.replace("-2", "NaN"), "line 3, column valve: 'NaN' is not a finite number"),
        (PLAIN.replace("-2", "1e999"), "line 3, column valve: '1e999' is not a finite number"),
        ("title\n" + PLAIN.replace("-2", ""), "line 4, column valve: an empty cell"),
        (PLAIN.replace("-2", "-2,5"), "line 3: 4 cells, but the header has 3"),
        (PLAIN.replace("1022", '"1,022"'), "line 4, column T °C: '1,022' has a comma where other rows have a decimal"),
        ("valve;T °C\n1;998\n2;1,022\n", "'1,022' may have a decimal comma or a thousands mark"),
        (PLAIN + "20,1,1\n", "line 5, column time: '20' is not a sample after the row before"),
        (PLAIN.replace("\n0,", "\n01/02/2024,"), "neither seconds nor an ISO 8601 time"),
        ("time,valve,T °C\n45365.41667,1,2\n45365.41736,2,3\n", "a spreadsheet's count of days"),
        (b"PK\x03\x04rest", "a spreadsheet or an archive"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, content)


def test_missing_rows_and_skipped_cells_become_gaps(tmp_path):
    data = read(tmp_path, PLAIN.replace("-2", "Bad") + "90,1,2\n", skip_bad=True)
    assert np.isfinite(data.values).all(axis=1).tolist() == [True, False, True, False, True]
    assert data.signals.sample_time == 10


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
