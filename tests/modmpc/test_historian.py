import csv
import json
from datetime import datetime, timedelta

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from db.files import textfile
from modmpc.cli import app
from tests.commands import toml
from tests.conftest import SHARED
from tests.rig import loop_table, merged

CLEAN = "time,a,b\n2025-01-12T23:30:00,1.5,2000.0\n2025-01-13T00:00:00,,2001.25\n"


def modmpc(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def convert(tmp_path):
    def run(content, *options):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return modmpc("convert", tmp_path / "data.csv", *options)

    return run


def test_every_shared_export_gives_the_expected_table():
    files = sorted((SHARED / "exports").glob("*.?sv"))
    if not files:
        pytest.skip("the historians' exports are not beside this checkout, in ../shared/exports")
    for file in files:
        assert modmpc("convert", file).stdout == (SHARED / "exports" / "expected.csv").read_text(), file.name


@pytest.mark.parametrize(
    "content",
    [
        "Name;Stamp;Value;Quality\na;12.01.2025 23:30;1,5;192\nb;12.01.2025 23:30;2.000;128\n"
        "a;13.01.2025 0:00;7;64\nb;13.01.2025 0:00;2.001,25;216\n$RT_OFF$;13.01.2025 0:00;0;0\n",
        "TAG,TIME,VALUE,STATUS\na,2025-01-13 00:00,9,Bad\na,2025-01-12 23:30,1.5,Good\n"
        "b,2025-01-13 00:00,2001.25,Good\nb,2025-01-12 23:30,2000,Good\n",
        "a Time,a Value,b Time,b Value\n1/12/2025 11:30 PM,1.5,1/12/2025 11:30 PM,2000\n"
        "1/13/2025 12:00 AM,,1/13/2025 12:00 AM,2001.25\n",
        "a,,,b,\nDate,Value,,Date,Value\n12-Jan-25 23:30,1.5,,12-Jan-25 23:30,2000\n"
        "13-Jan-25 00:00,No Data,,13-Jan-25 00:00,2001.25\n",
        "Exported\t2025-02-01 10:00\t2\n\nDate\tTime\ta\tb\n\t\tbar\tkg\n2025/01/12\t23:30\t1.5\t2 000\n"
        "2025/01/13\t00:00\t#N/A\t2 001.25\nAverage\t\t1.5\t2000.6\n",
        'When,a,a Quality,b\n"Sunday, January 12, 2025 11:30 PM",1.5,192,2000\n'
        '"Monday, January 13, 2025 12:00 AM",3,0,2001.25\n',
        "b Time,a Time,a Value Y,b Value Y\n2025-01-12 23:30,2025-01-13 00:00,,\uff12000\n"
        "2025-01-13 00:00,2025-01-12 23:30,1.5,2001.25\n",
        "time,a,b,Valid\n2025-01-12 23:30,1.5,2000,1\n2025-01-13 00:00,,2001.25,1\nTotal,1.5,4001.25,200\n",
        "Unit 4\nFrom:,12/01/2025,To:,13/01/2025\nShift:,3,Crew:,2\nTime,a,b\n12/01/2025 23:30,1.5,2000\n"
        "13/01/2025 00:00,,2001.25\n",
        "sep=|\ntime|a|b\n20250112T233000|1.5|2e3\ntime|a|b\n20250113T000000|x|2001.25\n",
    ],
)
def test_each_layout_and_spelling_gives_the_same_table(convert, content):
    assert convert(content).stdout == CLEAN


def test_a_workbook_is_read_with_its_dates_and_only_one_sheet_at_a_time(tmp_path):
    book = openpyxl.Workbook()
    start = datetime.fromisoformat("2025-01-12T23:30")
    for row in (
        ["Shift log"],
        [],
        ["Time", "a", "b"],
        [start, 1.5, 2000],
        [start + timedelta(minutes=30), "#N/A", 2001.25],
    ):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert modmpc("convert", tmp_path / "log.xlsx").stdout == CLEAN
    book.copy_worksheet(book.active)
    book.save(tmp_path / "log.xlsx")
    assert "choose a sheet that has data with --sheet" in modmpc("convert", tmp_path / "log.xlsx").stderr
    assert modmpc("convert", tmp_path / "log.xlsx", "--sheet", "Sheet").stdout == CLEAN


@pytest.mark.parametrize(
    ("content", "message", "option", "line"),
    [
        ("time,a\n01/02/2025 10:00,1\n", "--day-first or --month-first", ["--day-first"], "2025-02-01T10:00:00,1.0"),
        ("time,a\n01.02.2025 10:00,1\n", "--day-first or --month-first", ["--month-first"], "2025-01-02T10:00:00,1.0"),
        ("time;a\n0;1,234\n", "a decimal comma or a thousands mark", ["--decimal", "point"], "0,1234.0"),
        ("a,b\n1,2\n3,4\n", "no column of times", ["--every", "1 min"], "60,3.0,4.0"),
        (
            "time,a\n"
            + "".join(
                f"2025-10-26 {t},{i}\n" for i, t in enumerate(["1:45", "2:00", "2:30", "2:45", "2:00", "2:30", "3:00"])
            ),
            "line 6, column time: '2025-10-26 2:00' repeats an hour, as when summer time ends; give --timezone",
            ["--timezone", "Europe/Oslo"],
            "2025-10-26T01:00:00Z,4.0",
        ),
    ],
)
def test_an_ambiguity_is_named_with_the_option_that_settles_it(convert, content, message, option, line):
    refused = convert(content)
    assert (refused.exit_code, refused.stdout) == (1, "")
    assert message in refused.stderr
    assert line in convert(content, *option).stdout.splitlines()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a\n13/01/2025,1\n01/14/2025,2\n", "has the month first, where other rows have the day"),
        ("time,a\n25/01/12 23:00,1\n25/01/13 00:00,2\n", "may not be the year"),
        ("time,a\n2025-01-12 10:00Z,1\n2025-01-12 11:00,2\n", "offset from UTC"),
        ("time,a\n2025-01-12,1\n2025-02-30,2\n2025-03-01,2\n", "line 3, column time: '2025-02-30' is no date"),
        ("tag,time,value,quality\na,0,1,0\na,1,2,0\n", "may mean good or bad"),
        ("0,1\n1,2\n2,3\n", "no row of names"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(convert, content, message):
    assert message in convert(content).stderr


def test_resampling_holds_the_last_value_but_not_across_a_bad_one_or_a_gap(convert):
    fast = [f"fast,{t},{'Bad' if t == 20 else t}" for t in (0, 10, 20, 30, 40, 50, 200, 210)]
    rows = convert("tag,time,value\n" + "\n".join([*fast, "held,0,7", "held,33,8"]), "--every", 5).stdout.splitlines()
    found = {int(time): cells for time, *cells in csv.reader(rows[1:])}
    assert [found[t] for t in (15, 25, 35, 55)] == [["10.0", "7.0"], ["", "7.0"], ["30.0", "8.0"], ["50.0", "8.0"]]
    assert [found[t] for t in (60, 195, 205)] == [["", ""], ["", ""], ["200.0", "8.0"]]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("time,a,Quality,Status\n0,1,98.5,Stopped\n", [], "time,a,Quality\n0,1.0,98.5\n"),
        ("time,a,Status\n0,1,0\n5,2,1\n", [], "time,a,Status\n0,1.0,0.0\n5,2.0,1.0\n"),
        ("time,a,quality\n0,1,192\n5,2,3\n", ["--tags", "a,quality"], "time,a,quality\n0,1.0,192.0\n5,2.0,3.0\n"),
        ("time,name,value\n0,run,7\n", ["--tags", "value"], "time,value\n0,7.0\n"),
        ("date,time_s,a\n2025-01-01,0,1\n2025-01-01,5,2\n", [], "time,a\n0,1.0\n5,2.0\n"),
        ("time,a\n23:59:00,1\n00:00:00,2\n", [], "time,a\n86340,1.0\n86400,2.0\n"),
    ],
)
def test_a_column_is_not_taken_for_what_its_name_only_resembles(convert, content, options, expected):
    assert convert(content, *options).stdout == expected


def test_a_guessed_code_page_is_named_and_can_be_given(convert):
    content = "time,Жидкл\n0,1\n".encode("cp1251")
    assert "read as Windows-1252; if a name is garbled, give --encoding" in convert(content).stderr
    assert convert(content, "--encoding", "cp1251").stdout == "time,Жидкл\n0,1.0\n"


def test_a_name_cannot_become_a_formula_and_comes_back(convert):
    exported = convert('time,=1+1,"@x;=2",-y\n0,-1,2,3\n').stdout
    assert exported == "time,'=1+1,\"'@x;=2\",'-y\n0,-1.0,2.0,3.0\n"
    assert convert(exported).stdout == exported


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(textfile.LARGEST + 1)
    assert "larger than 256 MB" in modmpc("convert", tmp_path / "huge.csv").stderr


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                ["", "time", "tag", "value", "quality", "a", "1", "2,5", "1e999", "0:01", "1/2/03", "2025-01-12", '"']
            ),
            max_size=4,
        ),
        max_size=5,
    ),
    st.booleans(),
)
def test_any_table_is_converted_or_refused(convert, rows, every):
    result = convert("\n".join(";".join(row) for row in rows), *["--every", "1 h"] * every)
    assert result.stdout.startswith("time,") or result.stderr.startswith("error:")


def test_a_file_is_imported_once_beside_the_loops_own_log_and_serves_for_a_fit(rig, tmp_path, database):
    rig.database = database
    tank = rig.serve()
    tank.run(3)
    rig.slow_down()
    config = tmp_path / "plant.toml"
    config.write_text(toml({"server": {"database": database}, "loops": {"tank": merged(loop_table(rig.endpoint), {})}}))
    level, rows = 0.0, ["Timestamp,LI1,u0"]
    for k in range(300):
        valve = (k // 13 * 7) % 5 - 2
        rows.append(
            f"{datetime.fromisoformat('2025-01-01') + timedelta(seconds=10 * k)},{999 if k == 50 else level},{valve}"
        )
        level = 0.8 * level + 0.6 * valve if not 100 < k < 120 else 4.0
    (tmp_path / "old.csv").write_text("\n".join(rows))
    (tmp_path / "more.csv").write_text("time,d0\n2025-01-01 00:00:00,0.5\n")

    def imported(name):
        return json.loads(modmpc("import", config, tmp_path / name, "--tags", "y0=LI1", "--json").stdout)

    assert [imported("old.csv")["added"], imported("old.csv")["added"], imported("more.csv")["completed"]] == [
        300,
        0,
        1,
    ]
    first = tank.call("GET", "/history?limit=2")
    assert (first["items"][0]["mode"], first["items"][0]["values"]) == ("imported", {"y0": 0, "u0": -2, "d0": 0.5})
    assert (
        tank.call("GET", f"/history?limit=1&cursor={first['next']}")["items"][0]["time"] == "2025-01-01T00:00:20.000Z"
    )

    bad = [{"start": "2025-01-01T00:16:40Z", "end": "2025-01-01T00:20:10Z"}]
    model = tank.call("POST", "/models", {"method": "arx", "end": "2025-02-01T00:00:00Z", "exclude": bad})
    assert (model["rows"], model["fit"]["y0"]) == (300 - 22 - 1, pytest.approx(100, abs=0.1))

    rig.stop_server()
    assert modmpc("export", config, "--out", tmp_path / "all.csv").exit_code == 0
    assert json.loads(modmpc("import", config, tmp_path / "all.csv", "--json").stdout)["added"] == 0
    assert rig.serve().status()["sample"] > 3
