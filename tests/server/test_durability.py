"""Crashes, database outages, a second server, retention, and backups."""

import json
import sqlite3
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import Engine, event

from db import engine as engine_module
from db.claim import claims
from db.engine import connect, database_url, open_database
from db.history import History, Page, Span
from db.records import Event, SampleRecord
from db.spool import Spool
from plant_sim.plc import ACTIVE, HEARTBEAT
from server.runtime import recorder as recorder_module
from server.runtime.recorder import Recorder
from tests.commands import toml
from tests.rig import LoopClient, column, loop_table, merged, until


def write_config(rig, database, name="plant.toml", **changes):
    loop = merged(loop_table(rig.endpoint), changes)
    (rig.folder / name).write_text(toml({"server": {"port": 0, "database": database}, "loops": {"tank": loop}}))


def started(commands, name="plant.toml"):
    server = commands.start("serve", name)
    tank = LoopClient(server.address)
    tank.wait(lambda status: status["time"])
    return server, tank


@contextmanager
def locked(database):
    engine = connect(database_url(database, Path()))
    with engine.begin() as connection:
        sqlite = engine.dialect.name == "sqlite"
        connection.exec_driver_sql(
            "DELETE FROM schedule WHERE id < 0" if sqlite else "LOCK TABLE samples, events, changes"
        )
        yield
    engine.dispose()


def on_postgres(database, statement):
    url = database_url(database, Path())
    admin = connect(url.set(database="postgres"))
    with admin.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        connection.exec_driver_sql(statement.format(name=url.database))
    admin.dispose()


@contextmanager
def down(database):
    on_postgres(database, "ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    on_postgres(database, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'")
    yield
    on_postgres(database, "ALTER DATABASE {name} ALLOW_CONNECTIONS true")


def assert_whole(tank):
    end = tank.status()["sample"]
    assert [sample["sample"] for sample in tank.history()][:end] == list(range(1, end + 1))


def test_after_kill_9_during_an_outage_nothing_is_lost_and_no_move_jumps(rig, commands, database):
    record = []
    rig.start_plant(witness=record.append)
    write_config(rig, database, resume_within="10 min")
    server, tank = started(commands)
    tank.mode("auto")
    tank.call("POST", "/schedule", {"in": "300 d", "setpoints": {"y0": -1}})
    tuning = tank.call("PATCH", "/tuning", {"cv": {"y0": {"tau_r": 90, "setpoint": 3}}})
    tank.run(100)
    with locked(database):
        tank.run(30)
        server.kill()
        server.wait()
    beats = sum(write.tag == HEARTBEAT for write in record)

    server, tank = started(commands)
    assert tank.run(10)["mode"] == "auto"
    assert tank.call("GET", "/tuning") == tuning
    assert len(tank.call("GET", "/schedule")) == len(tank.call("GET", "/models")) == 1
    assert_whole(tank)
    samples = tank.history()
    assert next(index for index, sample in enumerate(samples) if index and sample["gap"]) >= beats
    assert column(samples[beats - 10 :], "u0") == pytest.approx(1.5, abs=1e-3)
    assert "without handing the plant back" in tank.events("mode")[1]


def test_sigterm_hands_the_plant_back_and_the_log_is_json_lines(rig, commands):
    rig.start_plant()
    write_config(rig, "sqlite:///plant.db", resume_within="10 min")
    server, tank = started(commands)
    tank.mode("auto")
    until(lambda: rig.plc.get(ACTIVE))
    server.terminate()
    assert (server.wait(), rig.plc.get(ACTIVE)) == (0, False)
    entries = [json.loads(line) for line in server.log().splitlines()[1:]]
    modes = [(entry["loop"], entry["who"], entry["new"]) for entry in entries if entry.get("kind") == "mode"]
    assert modes == [("tank", "local", "auto"), ("tank", "server", "monitor")]
    assert started(commands)[1].run(5)["mode"] == "monitor"


@pytest.mark.parametrize("outage", ["locked", "down or full"])
def test_control_goes_on_through_an_outage_and_every_sample_arrives_once(rig, database, monkeypatch, outage):
    monkeypatch.setattr(engine_module, "TIMEOUT", 1)
    rig.database = database
    tank = rig.serve()
    tank.call("PUT", "/setpoints", {"y0": 1})
    tank.mode("auto")
    with locked(database) if outage == "locked" else full() if "sqlite" in database else down(database):
        tank.wait(lambda status: status["database_problem"])
        rig.set("load", 1)
        with monkeypatch.context() as impatient:
            impatient.setattr(recorder_module, "PATIENCE", 0.2)
            refusal = tank.request("PUT", "/setpoints", {"y0": 2})
        assert (refusal.status_code, "nothing was done" in refusal.text) == (503, True)
        status = tank.run(80)
        assert (status["mode"], status["cv"]["y0"]["value"]) == ("auto", pytest.approx(1, abs=0.01))
        assert tank.mode("monitor")["mode"] == "monitor"
    assert_whole(tank)
    assert tank.events("mode") == ["monitor to auto", "auto to monitor"]
    assert tank.mode("auto")["mode"] == "auto"


@contextmanager
def full():
    """SQLite's own "database or disk is full", by a limit on the pages of each connection in use."""
    limited = set()

    def limit(connection):
        limited.add(connection.connection.driver_connection)
        connection.connection.execute("PRAGMA max_page_count = 1")

    event.listen(Engine, "engine_connect", limit)
    try:
        yield
    finally:
        event.remove(Engine, "engine_connect", limit)
        for connection in limited:
            connection.execute("PRAGMA max_page_count = 1000000")


def sample(number):
    return SampleRecord("a", number, float(number), "auto", False, {"y": 1.0}, {})


def test_the_spool_is_bounded_keeps_room_for_events_and_survives_a_torn_line(tmp_path):
    engine = open_database(database_url("sqlite:///a.db", tmp_path))
    (tmp_path / "spool").mkdir()
    (tmp_path / "spool" / "a.new").write_text('\n["SampleRecord",{"loop":"a","num')
    with closing(sqlite3.connect(tmp_path / "a.db", isolation_level=None)) as lock:
        lock.execute("BEGIN EXCLUSIVE")
        recorder = Recorder(engine, Spool(tmp_path / "spool", "a"), 10_000)
        recorder.add(*map(sample, range(1, 1001)), Event("a", 1000, "info", "note", "kept"))
        assert sum(path.stat().st_size for path in (tmp_path / "spool").iterdir()) < 11_000
    recorder.flush()
    recorder.close()
    history = History(engine, "a")
    assert [record.number for record in history.samples(Span(), Page())] == list(range(1, 1001 - recorder.dropped))
    assert 50 < 1000 - recorder.dropped < 150
    assert [event.message for _, event in history.events(Page())] == ["kept"]


def test_when_the_spools_disk_is_full_records_wait_in_memory_in_order(tmp_path, monkeypatch):
    engine, spool = open_database(database_url("sqlite:///a.db", tmp_path)), Spool(tmp_path / "spool", "a")
    recorder, append = Recorder(engine, spool, 1e6), spool.append

    def failing(record):
        if record.message == "1":
            raise OSError("No space left on device")
        append(record)

    monkeypatch.setattr(spool, "append", failing)
    recorder.add(*(Event("a", 0, "info", "note", str(number)) for number in range(3)))
    recorder.close()
    assert [event.message for _, event in History(engine, "a").events(Page())] == ["0", "1", "2"]


def test_a_second_server_on_the_same_database_cannot_drive_the_loop(rig, commands, database):
    rig.start_plant()
    write_config(rig, database)
    _, tank = started(commands)
    tank.mode("auto")
    second = commands.run("serve", "plant.toml")
    assert (second.returncode, "loops.tank: another server on this database" in second.stderr) == (1, True)
    assert tank.run(5)["mode"] == "auto"
    assert_whole(tank)


def test_a_server_whose_claim_was_taken_while_the_database_was_away_lets_go(rig, new_postgres_database):
    rig.database = database = new_postgres_database()
    record = []
    rig.start_plant(witness=record.append)
    tank = rig.serve()
    tank.mode("auto")
    rival = claims(connect(database_url(database, Path())))
    holder = "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks l JOIN pg_database d ON d.oid = l.database"
    until(
        lambda: (
            on_postgres(database, holder + " WHERE locktype = 'advisory' AND datname = '{name}'")
            or rival.hold(["tank"])
        )
    )
    tank.wait(lambda status: status["mode"] == "off" and not status["connected"])
    writes = len(record)
    refusal = tank.request("PUT", "/mode", {"mode": "monitor"})
    assert (refusal.status_code, "another server" in refusal.text) == (409, True)
    time.sleep(0.2)
    assert len(record) == writes
    rival.release()


def test_retention_deletes_old_samples_but_none_of_a_test(rig, database):
    rig.database = database
    tank = rig.serve()
    tank.call("POST", "/experiments", {"amplitudes": {"u0": 0.2}, "tau_low": 20, "tau_high": 20, "cycles": 1, "in": 50})
    tank.wait(lambda status: status["experiment"] is None)
    (test,) = tank.call("GET", "/experiments")
    tank.run(30)
    end = rig.pause(tank)
    rig.stop_server()
    tank = LoopClient(rig.start_server({"tank": loop_table(rig.endpoint) | {"keep_samples": "95 s"}}))
    kept = until(lambda: (numbers := [s["sample"] for s in tank.history()])[0] > 1 and numbers)
    assert kept == [*range(test["first_sample"], test["last_sample"] + 1), *range(end - 9, end + 1)]


def test_a_backup_of_a_running_server_restores_into_the_other_kind_of_database(
    rig, commands, database, new_postgres_database
):
    rig.database = database
    tank = rig.serve()
    tank.call("PATCH", "/tuning", {"cv": {"y0": {"tau_r": 77}}})
    tank.call("POST", "/schedule", {"in": "300 d", "setpoints": {"y0": -1}})
    tank.run(20)
    before, history = [tank.call("GET", path) for path in ("/tuning", "/schedule", "/models")], tank.history()
    rig.database = new_postgres_database() if "sqlite" in database else "sqlite:///restored.db"
    write_config(rig, database)
    write_config(rig, rig.database, "other.toml")
    rig.slow_down()
    assert commands.run("backup", "plant.toml", "backup.db").returncode == 0
    assert "exists already" in commands.run("backup", "plant.toml", "backup.db").stderr
    assert "is not empty" in commands.run("restore", "plant.toml", "backup.db").stderr
    assert "not a backup" in commands.run("restore", "other.toml", "plant.toml").stderr
    assert commands.run("restore", "other.toml", "backup.db").returncode == 0

    rig.stop_server()
    tank = rig.serve()
    assert [tank.call("GET", path) for path in ("/tuning", "/schedule", "/models")] == before
    assert tank.history()[: len(history)] == history
    assert tank.call("POST", "/schedule", {"in": "301 d", "setpoints": {"y0": 0}})[0]["id"] == 2
    assert np.diff([event["id"] for event in tank.call("GET", "/events")["items"]]).max() < 0
