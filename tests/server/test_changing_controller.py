import json

import numpy as np
import pytest

from tests.banks import lag_bank
from tests.commands import toml
from tests.rig import column

BANK = lag_bank(1, 2, 4, lag=50)


def test_the_controller_changes_in_auto_without_a_bump_and_the_choice_outlasts_a_restart(rig):
    tank = rig.serve()
    tank.mode("auto")
    rig.set("load", 1.0)
    tank.call("PUT", "/setpoints", {"y0": 3})
    start = tank.run(90)["sample"]
    for change in ({"controller": "pid"}, {"controller": "multi-model"}, {"upsets": "state"}, {"controller": "pid"}):
        assert tank.call("PATCH", "/tuning", change).items() >= change.items()
        assert tank.run(5)["mode"] == "auto"
    samples = tank.history(start)
    assert {sample["controller"] for sample in samples} >= {"pid", "multi-model"}
    assert np.abs(column(samples, "u0") - 1).max() < 1e-3
    tank.call("PUT", "/setpoints", {"y0": -1})
    assert tank.run(90)["cv"]["y0"]["value"] == pytest.approx(-1, abs=0.01)
    assert tank.request("GET", "/prediction").status_code == 409
    rig.stop_server()
    assert rig.serve().status()["controller"] == "pid"


def test_pid_closes_the_loop_before_there_is_a_model(rig):
    tank = rig.serve(model=None, controller="pid")
    assert "give PID a gain" in tank.request("PUT", "/mode", {"mode": "auto"}).json()["reason"]
    assert tank.request("PATCH", "/tuning", {"cv": {"y0": {"gain": 1}}}).json()["field"] == "cv.y0.integral_time"
    tank.call("PATCH", "/tuning", {"cv": {"y0": {"gain": 1, "integral_time": "50 s"}}})
    tank.call("PUT", "/setpoints", {"y0": 2})
    tank.mode("auto")
    for refused in ({"controller": "3dof"}, {"cv": {"y0": {"gain": None}}}, {"cv": {"y0": {"paired_with": "u9"}}}):
        assert tank.request("PATCH", "/tuning", refused).status_code == 422
    status = tank.run(90)
    assert (status["mode"], status["model"]) == ("auto", None)
    assert status["cv"]["y0"]["value"] == pytest.approx(2, abs=0.01)


def test_a_typed_bank_controls_with_its_weights_shown_and_logged_and_lost_limits_are_one_event(rig, tmp_path):
    (tmp_path / "bank.toml").write_text(toml(BANK))
    tank = rig.serve(model="bank.toml", controller="multi-model")
    tank.call("PUT", "/setpoints", {"y0": 2})
    start = tank.mode("auto")["sample"]
    assert tank.wait(lambda status: status["weights"]["gain2"] > 0.9)
    assert all(sum(sample["weights"].values()) == pytest.approx(1, abs=1e-3) for sample in tank.history(start))
    assert tank.events("limit") == []

    tank.call("PATCH", "/tuning", {"cv": {"y0": {"min": 20, "max": 21}}})
    status = tank.run(40)
    assert (status["mode"], status["cv"]["y0"]["limits_conceded"]) == ("auto", True)
    assert status["mv"]["u0"]["value"] == pytest.approx(4.1, abs=1e-3)
    assert tank.events("limit") == ["no move keeps y0 within its limits, so the plan breaks them as little as it can"]
    tank.call("PATCH", "/tuning", {"cv": {"y0": {"min": -6}}})
    tank.wait(lambda status: not status["cv"]["y0"]["limits_conceded"])
    assert tank.events("limit")[1:] == ["y0 can be kept within its limits again"]


def test_a_bank_or_a_model_file_is_uploaded_checked_and_activated(rig):
    tank = rig.serve()
    refusal = tank.request("POST", "/models/upload", json.loads(json.dumps(BANK).replace("u0", "pump")))
    assert (refusal.status_code, refusal.json()["field"]) == (422, "mv.u0")
    bank = tank.call("POST", "/models/upload", BANK)
    assert (bank["method"], bank["active"], list(bank["operating_points"])) == ("bank", False, list(BANK["models"]))
    copy = tank.call("POST", "/models/upload", tank.call("GET", f"/models/{bank['id']}/file"))
    assert tank.call("POST", f"/models/{copy['id']}/activate")["active"]
