"""Tests on the plant and models from its log, over REST."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from identification import modelfile
from identification.simulation import step_response
from plant_sim.plc import ACTIVE, PERMIT, WANDER
from tests.rig import LAG, column, lag_model, until

TEST = {"amplitudes": {"u0": 0.6}, "tau_low": "50 s", "tau_high": "60 s", "cycles": 2}
LONG_TEST = TEST | {"cycles": 40}


def finished(tank):
    tank.wait(lambda status: status["experiment"] is None)
    return tank.call("GET", "/experiments")[-1]


def test_a_test_plays_its_preview_and_a_model_from_its_log_takes_over_while_the_loop_runs(rig, database):
    rig.database = database
    tank = rig.serve(model=None)
    rig.set("u0", 1.0)
    rig.set(WANDER, 1)
    preview = tank.call("POST", "/experiments/preview", TEST)
    assert (preview["objection"], tank.call("GET", "/experiments")) == (None, [])
    tank.call("POST", "/experiments", TEST | {"in": "1 min"})
    test = finished(tank)
    played = [sample for sample in tank.history() if sample["mode"] == "test"]
    assert (test["state"], test["first_sample"]) == ("finished", played[0]["sample"])
    assert column(played, "u0")[: test["length"]] == pytest.approx(1 + np.array(preview["signal"]["u0"]), abs=1e-6)
    assert rig.plc.get("u0") == 1

    rig.set(WANDER, 0)
    before = tank.status()["sample"]
    rig.slow_down()
    model = tank.call("POST", "/models", {"method": "arx"})
    rig.resume()
    assert tank.status()["sample"] > before
    assert not model["active"]
    assert model["fit"]["y0"] > 99
    gains = step_response(modelfile.loads(tank.request("GET", f"/models/{model['id']}/file").text)[0], 100)[-1, 0]
    assert gains == pytest.approx([2, 1], abs=0.01)
    tank.call("POST", f"/models/{model['id']}/activate")
    tank.call("PUT", "/setpoints", {"y0": -1})
    tank.mode("auto")
    assert tank.run(80)["cv"]["y0"]["value"] == pytest.approx(-1, abs=1e-3)


def test_models_are_compared_switched_and_rolled_back_in_auto_without_a_bump(rig):
    (rig.folder / "model.json").write_text(lag_model(gain=3.0))
    tank = rig.serve()
    tank.call("POST", "/experiments", TEST)
    finished(tank)
    tank.call("PUT", "/setpoints", {"y0": 2})
    tank.mode("auto")
    rig.slow_down()
    fitted = tank.call("POST", "/models", {"method": "arx"})
    assert fitted["warnings"] == ["d0 did not move, so the model has no feed-forward from it"]
    scores = [tank.call("POST", f"/models/{number}/score")["fit"]["y0"] for number in (1, 2)]
    rig.resume()
    assert scores[0] < 60 < 99 < scores[1]
    start = tank.run(100)["sample"]
    for number in (2, 1):
        tank.call("POST", f"/models/{number}/activate")
        assert tank.run(10)["model"] == number
        assert [model["active"] for model in tank.call("GET", "/models")] == [number == 1, number == 2]
    assert column(tank.history(start), "u0") == pytest.approx(1, abs=1e-4)


def test_a_log_without_a_test_gives_no_model_and_says_why(rig):
    tank = rig.serve(model=None)
    rig.set("load", 1.0)
    tank.run(60)
    refusal = tank.request("POST", "/models")
    assert (refusal.status_code, tank.call("GET", "/models")) == (422, [])
    assert "u0 is constant at 0" in refusal.text


@pytest.mark.parametrize("cause", ["cancelled", "outside its limits"])
def test_a_test_that_is_cut_short_returns_the_input_within_its_move_limit(rig, cause):
    tank = rig.serve(mv={"u0": {"max_move": 0.25}})
    tank.call("POST", "/experiments", LONG_TEST | {"high_ratio": 0})
    tank.wait(lambda status: status["experiment"]["played"] > 5 and abs(status["mv"]["u0"]["value"]) > 0.4)
    assert rig.plc.get(ACTIVE)
    assert tank.request("PUT", "/mode", {"mode": "auto"}).status_code == 409
    assert tank.request("POST", "/experiments", TEST).status_code == 409
    if cause == "cancelled":
        tank.call("DELETE", "/experiments")
    else:
        rig.set("load", 9.0)
    test = finished(tank)
    assert test["state"] == "aborted"
    assert cause in test["reason"]
    assert rig.plc.get("u0") == 0
    assert np.abs(np.diff(column(tank.history(), "u0"))).max() <= 0.25


@pytest.mark.parametrize("cause", ["permit", "mode"])
def test_a_test_stops_dead_when_moving_is_forbidden(rig, cause):
    tank = rig.serve()
    tank.call("POST", "/experiments", LONG_TEST)
    tank.run(5)
    start = rig.pause(tank)
    if cause == "permit":
        rig.set(PERMIT, False)
    else:
        tank.mode("monitor")
    rig.resume()
    assert cause in finished(tank)["reason"]
    tank.run(5)
    assert not any(sample["written"] for sample in tank.history(start))


def test_stopping_the_server_ends_a_fit_with_a_plain_refusal(rig):
    tank = rig.serve()
    with ThreadPoolExecutor() as pool:
        fit = pool.submit(tank.request, "POST", "/models")
        until(multiprocessing.active_children)
        assert tank.request("POST", "/models").status_code == 409
        rig.stop_server()
    assert (fit.result().status_code, fit.result().json()["detail"]) == (409, "the server is stopping")
    assert multiprocessing.active_children() == []


def test_a_test_is_refused_in_auto(rig):
    tank = rig.serve()
    tank.mode("auto")
    assert tank.request("POST", "/experiments", TEST).json()["detail"] == "an open-loop test needs the loop in monitor"


def test_nonlinear_mpc_runs_on_a_model_that_is_learnt_from_the_log(rig):
    rig.start_plant(replace(LAG, rates=lambda x, v: [(2 * v[0] + v[0] ** 3 / 2 + v[2] - x[0]) / 50]), noise=0.2)
    tank = rig.serve(model=None, controller="nonlinear", dv=None, cv={"y0": {"min": -9, "max": 9}})
    tank.call(
        "POST", "/experiments", {"kind": "steps", "ranges": {"u0": [-2, 2]}, "tau_low": 50, "tau_high": 50, "cycles": 2}
    )
    finished(tank)
    rig.slow_down()
    model = tank.call("POST", "/models", {"method": "ml", "learner": "polynomial", "trials": 10, "activate": True})
    rig.resume()
    assert model["fit"]["y0"] > 98 > 92 > model["linear"]["fit"]["y0"]
    rig.set("load", 0.5)
    tank.call("PUT", "/setpoints", {"y0": 4})
    tank.mode("auto")
    assert tank.run(50)["cv"]["y0"]["value"] == pytest.approx(4, abs=0.02)

    tank.call("PATCH", "/tuning", {"time_budget": 1e-9})
    tank.call("PUT", "/setpoints", {"y0": -4})
    assert tank.run(60)["cv"]["y0"]["value"] == pytest.approx(-4, abs=0.02)
    assert "the time_budget ran out" in tank.events("solver")[0]
