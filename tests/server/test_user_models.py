"""Loops on a model in Python, over OPC UA."""

import csv
import io
import json

import numpy as np
import pytest

from plant_sim.plc import NOISE
from tests.equations import LAG
from tests.rig import LoopClient, column, lag_model, loop_table, merged, node

USER = {"model": "m.py", "controller": "nonlinear", "horizon": 10, "moves": 3}
OPTIMAL = {"kind": "optimal", "duration": "1 h", "horizon": 4}
FAULTY = LAG.replace(
    "    return {",
    """\
    if 0.5 < d0 < 1.5:
        raise ValueError("outside the table")
    if 1.5 < d0 < 2.5:
        return {"y0": float("nan")}
    if 2.5 < d0 < 3.5:
        return {"y0": [y0, y0]}
    while d0 > 3.5:
        pass
    return {""",
)
FAULTS = {
    1: "m.py, line 11: raises ValueError: outside the table",
    2: "m.py, line 13: gives nan",
    3: "m.py, line 15: rates returns 2 values for y0, which has 1",
    4: "does not return",
}


def serve(rig, text=LAG, **changes):
    (rig.folder / "m.py").write_text(text)
    return rig.serve(**USER | changes)


def test_the_soft_sensor_is_in_the_api_and_the_log_and_outlives_controllers_and_restarts(rig):
    settings = {"estimate": {"gain": {"start": 1.0, "uncertainty": 1}}}
    rig.start_plant(noise=1)
    tank = serve(rig, **settings)
    tank.call("PUT", "/setpoints", {"y0": 2})
    tank.mode("auto")
    gain = tank.run(60)["estimates"]["gain"]
    assert gain["value"] == pytest.approx(2, abs=0.02) and gain["low"] < gain["value"] < gain["high"] < 2.1
    rig.set(NOISE, 0)
    tank.run(20)
    for controller in ("linearized", "pid", "3dof", "nonlinear"):
        start = tank.status()["sample"]
        tank.call("PATCH", "/tuning", {"controller": controller})
        assert tank.run(15)["estimates"]["gain"]["sd"] <= gain["sd"]
        assert column(tank.history(start), "u0") == pytest.approx(1, abs=0.01)
    rows = list(csv.DictReader(io.StringIO(tank.request("GET", "/history?format=csv").text)))
    assert [float(rows[k]["gain.estimate"]) for k in (0, -1)] == pytest.approx([1, 2], abs=0.02)
    assert tank.call("GET", "/health")["prediction_error"]["y0"] < 0.1
    rig.stop_server()
    assert serve(rig, **settings).run(1)["estimates"]["gain"]["value"] == pytest.approx(2, abs=0.02)


def test_a_model_that_goes_wrong_is_named_and_its_loop_holds_while_another_runs_on(rig):
    rig.start_plant()
    (rig.folder / "m.py").write_text(FAULTY)
    faulty = merged(loop_table(rig.endpoint), USER)
    other = merged(loop_table(rig.endpoint), {"handshake": None, "model": None, "sample_time": 0.05})
    other["mv"]["u0"]["node"] = node("load")
    address = rig.start_server({"tank": faulty, "other": other})
    tank, other = LoopClient(address), LoopClient(address, "other")
    tank.wait(lambda status: status["time"])
    for number, (value, message) in enumerate(FAULTS.items()):
        tank.call("PUT", "/setpoints", {"y0": 1 + number})
        start = tank.mode("auto")["sample"]
        tank.run(3)
        rig.set("d0", value)
        status = tank.wait(lambda status: status["mode"] == "monitor")
        assert message in status["mode_reason"] and message in status["model_problem"]
        tank.run(1)
        samples = tank.history(start)
        assert [sample["written"] for sample in samples if sample["values"]["d0"] == value][:3] == [{}] * 3
        assert samples[1]["written"]
        assert other.run(2)["connected"]
        rig.set("d0", 0)
        tank.wait(lambda status: status["model_problem"] is None)
    assert len([message for message in tank.events("model") if "the model fails" in message]) == len(FAULTS)


def test_a_file_that_cannot_be_read_keeps_its_loop_from_auto_and_nothing_else(rig):
    tank = serve(rig, "raise RuntimeError('no licence')")
    reply = tank.request("PUT", "/mode", {"mode": "auto"})
    assert reply.status_code == 409
    assert "m.py, line 1: raises RuntimeError: no licence" in reply.text
    assert "line 1" in tank.run(2)["model_problem"]


def test_code_comes_only_from_the_configuration_and_a_changed_file_cannot_be_rolled_back_to(rig):
    tank = serve(rig)
    document = tank.call("GET", "/models/1/file")
    assert "rates" not in json.dumps(document)
    assert tank.request("POST", "/models/upload", document).status_code == 422
    assert tank.request("PATCH", "/tuning", {"model": "other.py"}).status_code == 422
    assert tank.request("POST", "/models/1/score").status_code == 409
    tank.call("POST", f"/models/{tank.call('POST', '/models/upload', json.loads(lag_model()))['id']}/activate")
    assert tank.run(2)["estimates"] is None
    assert tank.request("PATCH", "/tuning", {"controller": "linearized"}).status_code == 422
    assert tank.request("POST", "/experiments", OPTIMAL).status_code == 409
    tank.call("POST", "/models/1/activate")
    assert tank.run(2)["estimates"]["y0"]["value"] == pytest.approx(0, abs=1e-3)
    rig.stop_server()
    reply = serve(rig, LAG + "# edited\n").request("POST", "/models/1/activate")
    assert (reply.status_code, "has changed since" in reply.text) == (409, True)


def test_an_optimal_test_keeps_the_limits_and_stops_at_its_precision(rig):
    rig.start_plant(noise=1)
    tank = serve(rig, estimate={"gain": {"start": 1.5}}, cv={"y0": {"min": -1, "max": 2}})
    for wrong, field in (({"parameters": ["load"]}, "parameters.load"), ({"ranges": {"u0": [0, 9]}}, "ranges.u0")):
        assert tank.request("POST", "/experiments", OPTIMAL | wrong).json()["field"] == field
    preview = tank.call("POST", "/experiments/preview", OPTIMAL | {"duration": 200})
    assert 0 <= min(preview["margins"]["y0"].values()) < 0.3

    number = tank.call("POST", "/experiments", OPTIMAL | {"precision": 0.002})["id"]
    gain = tank.wait(lambda status: status["experiment"] is None)["estimates"]["gain"]
    test = tank.call("GET", f"/experiments/{number}")
    samples = tank.history(test["first_sample"] - 1)[: test["last_sample"] - test["first_sample"]]
    assert (test["state"], {sample["mode"] for sample in samples}) == ("finished", {"test"})
    assert 5 < len(samples) < 100
    assert gain["high"] - gain["low"] <= 2 * 0.002 * gain["value"]
    assert gain["value"] == pytest.approx(2, abs=0.01)
    assert 1.2 < np.abs(column(samples, "y0") - 0.5).max() < 1.54  # it goes to a limit, and no farther
    assert np.abs(np.diff(column(samples, "u0"))).max() <= 0.7
    assert rig.plc.get("u0") == 0


def test_a_time_varying_file_is_a_plant_whose_clock_the_loop_reads(commands, rig):
    text = LAG.replace("gain * u0", "gain * u0 + sin(t / 100)").replace("gain):", "gain, t):")
    (rig.folder / "m.py").write_text(f"from math import sin\nsample_time = 10\n{text}")
    rig.endpoint = rig.plc = commands.start("plant", "m.py", "--port", 0).address
    tank = rig.serve(**USER, dv={"t": {"node": node("t")}}, cv={"y0": {"setpoint": 0}}, mv={"u0": {"move_weight": 0}})
    tank.run(10)
    start = tank.mode("auto")["sample"]
    tank.run(70)
    samples = tank.history(start)[30:]
    assert np.abs(column(samples, "y0")).max() < 0.01 < 0.4 < np.ptp(column(samples, "u0"))


def test_a_plant_whose_file_fails_ends_with_its_line(commands, tmp_path):
    text = LAG.replace("gain):", "gain, t):\n    assert t < 25, 'dry'")
    (tmp_path / "m.py").write_text(f"sample_time = 10\n{text}")
    result = commands.run("plant", "m.py", "--port", 0, "--clock", "--pace", 0)
    assert (result.returncode, result.stderr.strip()) == (1, "error: m.py, line 11: raises AssertionError: dry")
