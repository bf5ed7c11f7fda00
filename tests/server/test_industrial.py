"""Ranks, levels, slow measurements and manual inputs, over OPC UA."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import make_url

from db.engine import connect
from db.history import History, Span
from db.times import from_iso, to_iso
from identification.dataset import Signals
from plant_sim.catalogue import PROCESSES
from studies.examples import example, example_path
from tests.rig import LAG, LoopClient, column, loop_table, merged


def serve(rig, name, changes=None, **plant):
    rig.start_plant(PROCESSES[name], **plant)
    (loop,) = tomllib.loads(example(f"{name}.toml"))["loops"].values()
    loop |= {"endpoint": rig.endpoint, "model": str(example_path(loop["model"]))}
    client = LoopClient(rig.start_server({"tank": merged(loop, changes or {})}))
    client.wait(lambda status: status["time"])
    return client


def test_a_level_and_a_quality_from_a_slow_analyser_return_to_their_setpoints(rig):
    tank = serve(rig, "blender", noise=1)
    tank.mode("auto")
    rig.set("outflow", 58)
    rig.set("strength", 90)
    status = tank.run(500)
    samples = tank.history()
    level, quality = column(samples, "level"), column(samples, "quality")
    assert level.min() < 48 and quality.min() < 19
    assert level[-100:].mean() == pytest.approx(50, abs=0.05)
    assert quality[-150:].mean() == pytest.approx(20, abs=0.05)
    assert column(samples, "additive")[-100:].mean() == pytest.approx(58 * 20 / 90, rel=0.01)
    assert len(set(quality[-300:])) <= 11
    age = from_iso(status["time"]) - from_iso(status["cv"]["quality"]["sampled_at"])
    assert 119.9 < age < 420 and status["cv"]["quality"]["inferred"] == pytest.approx(20, abs=0.2)
    assert status["mode"] == "auto" and not status["mismatch_alarm"]


def test_an_input_in_manual_is_left_alone_and_the_others_take_over_by_rank(rig):
    record = []
    manual = {
        "mv": {"additive": {"manual": "nsu=urn:modmpc:plant;s=additive.Manual"}},
        "cv": {"quality": {"frozen_after": None}},
    }
    tank = serve(rig, "blender", manual, witness=record.append)
    tank.mode("auto")
    tank.run(5)
    taken = rig.pause(tank)
    rig.set("additive.Manual", True)
    record.clear()
    rig.resume()
    tank.run(5)
    assert column(tank.history(taken), "solvent") == pytest.approx(40, abs=1e-3)  # no bump
    rig.set("additive", 14)
    status = tank.run(300)
    assert "additive" not in {write.tag for write in record}
    assert (status["cv"]["level"]["value"], status["mv"]["solvent"]["value"]) == pytest.approx((50, 36), abs=0.05)
    assert [status["cv"][name]["given_up"] for name in ("level", "quality")] == [[], ["setpoint"]]
    assert status["cv"]["quality"]["steady"] == pytest.approx(28, abs=0.1) and status["mv"]["additive"]["manual"]

    tank.call("PATCH", "/tuning", {"cv": {"quality": {"rank": 1}, "level": {"rank": 2}}, "blocks": [1, 2, 4, 8]})
    assert tank.run(2)["cv"]["level"]["given_up"] == ["max", "setpoint"]
    rig.set("additive.Manual", False)
    status = tank.run(500)
    assert [cv["value"] for cv in status["cv"].values()] == pytest.approx([50, 20], abs=0.1)
    assert tank.events("manual") == [
        "additive is in manual, so it counts as a disturbance",
        "additive is back from manual",
    ]
    assert "the set-point of quality cannot be reached, and is given up" in tank.events("limit")


def test_laboratory_results_are_compared_with_the_time_of_their_sample_and_outlast_a_restart(rig):
    rig.start_plant()
    loops = {
        "tank": merged(
            loop_table(rig.endpoint), {"cv": {"y0": {"node": None, "measured_by": "laboratory", "setpoint": 2}}}
        )
    }
    tank = LoopClient(rig.start_server(loops))
    tank.wait(lambda status: status["time"])

    def post(value, time, name="y0"):
        return tank.request("POST", "/measurements", {"values": {name: value}, "sampled_at": time})

    def sample():
        rig.pause(tank)
        taken = rig.plc.get("y0"), tank.status()["time"]
        rig.resume()
        return taken

    assert "y0 has no recent result" in tank.request("PUT", "/mode", {"mode": "auto"}).json()["reason"]
    first = sample()
    assert post(*first).json() == {"used": ["y0"]}
    tank.run(2)
    tank.mode("auto")
    tank.run(1)
    rising = sample()
    tank.run(40)
    post(*rising)  # it is far below the set-point, as the model knew that it was then
    tank.run(3)
    assert tank.status()["mv"]["u0"]["value"] == pytest.approx(1, abs=0.01)
    rig.set("load", 1)
    tank.run(40)
    upset = sample()
    tank.run(10)
    post(*upset)
    tank.run(60)
    assert (upset[0], rig.plc.get("y0")) == pytest.approx((3, 2), abs=0.01)

    assert post(*first).json() == {"used": []}
    refusals = post(99, first[1]), post(1, to_iso(from_iso(first[1]) + 1e7)), post(1, first[1], "d0")
    assert [(r.status_code, r.json()["field"]) for r in refusals] == [
        (422, key) for key in ("values.y0", "sampled_at", "values.d0")
    ]
    rig.stop_server()
    cv = LoopClient(rig.start_server(loops)).wait(lambda status: status["time"])["cv"]["y0"]
    assert (cv["value"], cv["sampled_at"]) == upset


def test_a_fit_gets_an_analysers_results_at_the_times_of_their_samples(rig):
    rig.start_plant(replace(LAG, outputs=(replace(LAG.outputs[0], every=2, delay=7),)), noise=0.1)
    tank = rig.serve(cv={"y0": {"measured_by": "analyser", "delay": "70 s"}})
    tank.run(12)
    rig.pause(tank)
    rig.set("u0", 1)
    rig.resume()
    tank.run(40)
    tank.history()
    history = History(connect(make_url(f"sqlite:///{rig.folder / 'test.db'}")), "tank")
    y, u = history.dataset(Signals(("y0",), ("u0",), (), 10.0), Span(), 10_000).values.T
    since = np.arange(len(u)) - np.argmax(u > 0) + 1  # it was set just after a reading
    assert y[(since > 2) & (since < 25)] == pytest.approx(2 - 2 * np.exp(-0.2 * np.arange(3, 25)), abs=0.03)


def test_the_fractionator_demo_minimises_the_duty_and_rejects_its_upsets(commands):
    result = commands.run("demo", "fractionator", "--samples", 390, "--port", 0)
    rows = np.array(
        [line.split()[2:] for line in result.stdout.splitlines() if line.split()[1:2] == ["auto"]], dtype=float
    )
    assert (result.returncode, len(rows)) == (0, 390), result.stderr
    assert np.abs(rows[-20:, [0, 2]].mean(axis=0)).max() < 0.01
    assert rows[:, 4].min() > -0.5 and rows[-20:, 4].mean() == pytest.approx(-0.4, abs=0.02)
    assert np.abs(rows[:, 5:8]).max() <= 0.5
