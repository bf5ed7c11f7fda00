"""Modes, set-points, tuning and schedules, over REST and OPC UA."""

import numpy as np
import pytest

from controllers.qp.problem import SolveError
from controllers.qp.solver import Solver
from controllers.three_dof import ThreeDofMpc
from plant_sim.plc import ACTIVE, HEARTBEAT, PERMIT, TRIGGER
from tests.rig import LoopClient, column, lag_model, loop_table, merged, node, until


def asked_for(tau, samples):
    return 1 - np.exp(-10 * np.arange(samples) / tau)


def test_monitor_reads_logs_predicts_and_beats_but_moves_nothing(rig):
    tank = rig.serve(cv={"y0": {"setpoint": 3}})
    rig.set("u0", 1.0)
    status = tank.run(80)
    assert (status["mode"], status["connected"], rig.plc.get(ACTIVE)) == ("monitor", True, False)
    assert (status["cv"]["y0"]["value"], status["mv"]["u0"]["value"]) == pytest.approx((2, 1), abs=1e-4)
    assert tank.call("GET", "/prediction")["cv"]["y0"][-1] == pytest.approx(2, abs=1e-3)
    samples = tank.history()
    assert [sample["sample"] for sample in samples] == list(range(1, len(samples) + 1))
    assert not any(sample["written"] for sample in samples)


def test_auto_holds_the_present_value_without_a_bump_and_rejects_a_load(rig):
    tank = rig.serve()
    rig.set("u0", 1.0)
    rig.set("load", 0.5)
    tank.run(100)
    first = tank.mode("auto")["sample"]
    assert tank.run(20)["cv"]["y0"]["setpoint"] == pytest.approx(2.5, abs=1e-4)
    assert column(tank.history(first), "u0") == pytest.approx(1, abs=1e-4)
    assert rig.plc.get(ACTIVE)
    rig.set("load", -1.0)
    assert tank.run(100)["cv"]["y0"]["value"] == pytest.approx(2.5, abs=1e-3)


def test_a_setpoint_and_a_new_tau_r_take_effect_at_the_next_sample(rig):
    tank = rig.serve(mv={"u0": {"move_weight": 0}})
    tank.mode("auto")
    start = rig.pause(tank)
    tuning = tank.call("PATCH", "/tuning", {"cv": {"y0": {"tau_r": "1.5 min"}}})
    tank.call("PUT", "/setpoints", {"y0": 1})
    rig.resume()
    tank.run(40)
    assert tuning["cv"]["y0"]["tau_r"] == 90
    assert column(tank.history(start), "y0")[:40] == pytest.approx(asked_for(90, 40), abs=1e-3)
    assert tank.events("tuning") == ["cv.y0.tau_r: 40 to 90"]


def test_the_log_holds_the_setpoint_that_a_move_was_computed_for(rig, monkeypatch):
    tank = rig.serve()
    tank.mode("auto")
    start, step = rig.pause(tank), ThreeDofMpc.step

    def interrupted(self, sample):
        monkeypatch.undo()
        tank.call("PUT", "/setpoints", {"y0": 1})
        return step(self, sample)

    monkeypatch.setattr(ThreeDofMpc, "step", interrupted)
    rig.resume()
    tank.run(3)
    assert [(s["setpoint"]["y0"], s["written"]["u0"] > 0) for s in tank.history(start)[:2]] == [(0, False), (1, True)]


def test_the_tuning_that_is_shown_can_be_sent_back(rig):
    tank = rig.serve(cv={"y0": {"tau_r": None}})
    shown = tank.call("GET", "/tuning")
    assert shown["cv"]["y0"]["tau_r"] == pytest.approx(50, rel=0.1)
    assert tank.call("PATCH", "/tuning", shown) == shown


def test_moves_keep_their_limits_exactly_in_the_tags_own_type(rig):
    tank = rig.serve(cv={"y0": {"tau_r": 0, "min": None, "max": None}})
    tank.mode("auto")
    for setpoint in (40, -40):
        tank.call("PUT", "/setpoints", {"y0": setpoint})
        tank.run(25)
    inputs = column(tank.history(), "u0")
    assert (inputs == inputs.astype(np.float32)).all()
    assert 4.099 < inputs.max() <= 4.1 and -4.1 <= inputs.min() < -4.099
    assert 0.699 < np.abs(np.diff(inputs)).max() <= 0.7


def test_a_move_starts_from_what_an_operator_left(rig):
    tank = rig.serve()
    tank.mode("auto")
    start = rig.pause(tank)
    rig.set("u0", 3.0)
    rig.resume()
    tank.run(3)
    assert tank.history(start)[0]["written"]["u0"] == pytest.approx(2.3, abs=1e-3)


def test_a_schedule_runs_in_plant_time_and_a_cancelled_entry_does_not(rig):
    tank = rig.serve(mv={"u0": {"move_weight": 0}})
    tank.mode("auto")
    start = rig.pause(tank)
    steps = [{"in": "100 s", "setpoints": {"y0": 1}}, {"in": 200, "setpoints": {"y0": -3}}]
    _, unwanted = tank.call("POST", "/schedule", steps)
    tank.call("DELETE", f"/schedule/{unwanted['id']}")
    assert [entry["value"] for entry in tank.call("GET", "/schedule")] == [1]
    rig.resume()
    tank.run(50)
    assert column(tank.history(start), "y0")[:40] == pytest.approx([0] * 9 + list(asked_for(40, 31)), abs=1e-3)
    assert tank.call("GET", "/schedule") == []


def test_a_disturbance_forecast_moves_the_input_ahead_of_it(rig):
    tank = rig.serve()
    tank.mode("auto")
    start = rig.pause(tank)
    tank.call("POST", "/schedule", {"in": 100, "disturbances": {"d0": 4}})
    rig.resume()
    tank.run(12)
    assert column(tank.history(start), "u0")[8] < -0.3


def test_off_leaves_the_plant_alone_and_monitor_returns(rig):
    tank = rig.serve()
    tank.mode("auto")
    tank.run(3)
    status = tank.mode("off")
    assert (status["connected"], rig.plc.get(ACTIVE)) == (False, False)
    until(lambda: rig.plc.get(TRIGGER) != rig.plc.get(HEARTBEAT))
    assert tank.request("PUT", "/mode", {"mode": "auto"}).status_code == 409
    assert tank.status()["sample"] == status["sample"]
    tank.mode("monitor")
    tank.run(3)
    assert tank.history(status["sample"])[0]["gap"]


@pytest.mark.parametrize(
    ("tag", "value", "reason"),
    [
        (PERMIT, False, "the plant's permit is off"),
        ("u0", 6.0, "u0 is at 6, more than max_move outside its limits (-4.1 to 4.1)"),
        ("d0", 7.0, "d0 reads 7, outside its valid range (-5 to 5)"),
    ],
)
def test_an_obstacle_ends_auto_and_forbids_it_with_the_reason(rig, tag, value, reason):
    tank = rig.serve(dv={"d0": {"critical": True}})
    tank.mode("auto")
    rig.pause(tank)
    rig.set(tag, value)
    rig.resume()
    assert tank.wait(lambda status: status["mode"] == "monitor")["mode_reason"] == reason
    until(lambda: not rig.plc.get(ACTIVE))
    refusal = tank.request("PUT", "/mode", {"mode": "auto"})
    assert (refusal.status_code, refusal.json()["detail"]) == (409, reason)


def test_auto_needs_a_model(rig):
    refusal = rig.serve(model=None).request("PUT", "/mode", {"mode": "auto"})
    assert refusal.status_code == 409
    assert "no model" in refusal.text


@pytest.mark.parametrize(
    ("owner", "method", "error"), [(Solver, "solve", SolveError("no luck")), (ThreeDofMpc, "step", KeyError("no luck"))]
)
@pytest.mark.parametrize("failures", [1, 3])
def test_a_failed_solve_holds_the_last_move_and_raises_an_event(rig, monkeypatch, owner, method, error, failures):
    tank = rig.serve()
    tank.mode("auto")
    start = rig.pause(tank)
    tank.call("PUT", "/setpoints", {"y0": 2})
    original, calls = getattr(owner, method), []

    def failing(self, argument):
        calls.extend([None] * getattr(argument, "active", True))
        if getattr(argument, "active", True) and 2 < len(calls) <= 2 + failures:
            raise error
        return original(self, argument)

    monkeypatch.setattr(owner, method, failing)
    rig.resume()
    status = tank.run(80)
    inputs = column(tank.history(start), "u0")
    assert inputs[1] > 0.5
    assert (inputs[2 : 2 + failures] == inputs[1]).all()
    assert ["no luck" in message for message in tank.events("solver")] == [True] * failures
    assert f'modmpc_solver_failures_total{{loop="tank"}} {failures}.0' in tank.http.get("/metrics").text
    if failures == 1:
        assert (status["mode"], status["cv"]["y0"]["value"]) == ("auto", pytest.approx(2, abs=1e-3))
    else:
        assert status["mode_reason"] == "no move was found in 3 samples in a row"


def test_after_a_lost_link_the_loop_returns_in_monitor(rig):
    tank = rig.serve()
    tank.mode("auto")
    rig.stop_plant()
    tank.wait(lambda status: not status["connected"])
    assert tank.request("PUT", "/mode", {"mode": "auto"}).status_code == 409
    rig.start_plant(port=int(rig.endpoint.rpartition(":")[2]))
    assert tank.run(3)["mode"] == "monitor"
    assert tank.mode("auto")["mode"] == "auto"


def test_a_wrong_tag_is_named_and_nothing_is_written(rig):
    rig.start_plant()
    tank = LoopClient(
        rig.start_server({"tank": merged(loop_table(rig.endpoint), {"dv": {"d0": {"node": node("D0")}}})})
    )
    status = tank.wait(lambda status: "dv.d0.node" in status["link_problem"])
    assert "BadNodeIdUnknown" in status["link_problem"]
    assert (status["connected"], rig.plc.get(HEARTBEAT)) == (False, 0)


def test_two_loops_run_side_by_side_one_on_the_clock(rig):
    (rig.folder / "fast.json").write_text(lag_model(sample_time=0.05))
    triggered = loop_table(rig.start_plant().endpoint)
    timed = merged(
        loop_table(rig.start_plant(lock_step=False, pace=0.05).endpoint),
        {"sample_time": "50 ms", "model": "fast.json", "handshake": {"trigger": None}},
    )
    timed["cv"]["y0"] |= {"tau_r": 0.2, "tau_u": 0.3}
    address = rig.start_server({"a": triggered, "b": timed})
    for name, setpoint in (("a", 1), ("b", -2)):
        loop = LoopClient(address, name)
        loop.wait(lambda status: status["connected"])
        loop.call("PUT", "/setpoints", {"y0": setpoint})
        loop.mode("auto")
    for name, setpoint in (("a", 1), ("b", -2)):
        LoopClient(address, name).wait(lambda status, wanted=setpoint: abs(status["cv"]["y0"]["value"] - wanted) < 0.01)
    assert [status["name"] for status in loop.http.get("/api/v1/loops").json()] == ["a", "b"]
    assert rig.plc.get(HEARTBEAT) > 10
