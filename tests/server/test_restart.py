import pytest

from plant_sim.plc import ACTIVE
from tests.rig import lag_model


def test_settings_schedule_model_and_history_come_back_and_the_mode_is_monitor(rig, database):
    rig.database = database
    tank = rig.serve()
    tank.call(
        "PATCH", "/tuning", {"horizon": 33, "cv": {"y0": {"tau_r": 70, "setpoint": 1.5}}, "mv": {"u0": {"max": 3}}}
    )
    tank.call("POST", "/schedule", [{"in": 30, "setpoints": {"y0": 2}}, {"in": "300 d", "setpoints": {"y0": -1}}])
    tank.mode("auto")
    tank.run(10)
    rig.pause(tank)
    before = [tank.call("GET", path) for path in ("/tuning", "/schedule", "/models")]
    history = tank.history()
    rig.stop_server()
    assert not rig.plc.get(ACTIVE)

    rig.resume()
    tank = rig.serve()
    assert [tank.call("GET", path) for path in ("/tuning", "/schedule", "/models")] == before
    assert before[0]["cv"]["y0"]["setpoint"] == 2
    assert tank.history()[: len(history)] == history
    assert tank.history(len(history))[0]["time"] > history[-1]["time"]
    assert (tank.status()["mode"], tank.status()["model"]) == ("monitor", 1)


def test_of_the_file_and_a_stored_change_the_later_edit_wins(rig):
    def taus(**in_file):
        rig.stop_server()
        cv = rig.serve(cv={"y0": in_file}).call("GET", "/tuning")["cv"]["y0"]
        return cv["tau_r"], cv["tau_u"]

    rig.serve().call("PATCH", "/tuning", {"cv": {"y0": {"tau_r": 70, "tau_u": 80}}})
    assert taus(tau_r=55) == (55, 80)
    assert taus() == (40, 80)


def test_a_stored_limit_that_contradicts_an_edited_one_gives_way(rig):
    rig.serve().call("PATCH", "/tuning", {"mv": {"u0": {"min": 2}}})
    rig.stop_server()
    tank = rig.serve(mv={"u0": {"max": 1}})
    assert [tank.status()["mv"]["u0"][key] for key in ("min", "max")] == [-4.1, 1]
    assert "the file's -4.1 replaces the stored 2" in tank.events("tuning")[-1]


def test_a_new_model_file_takes_over_once_and_a_roll_back_lasts(rig):
    rig.serve()
    rig.stop_server()
    (rig.folder / "model.json").write_text(lag_model(gain=3.0))
    tank = rig.serve()
    assert tank.status()["model"] == 2
    tank.call("POST", "/models/1/activate")
    rig.stop_server()
    assert rig.serve().status()["model"] == 1


@pytest.mark.parametrize("start", [0, "300 d"])
def test_a_test_never_resumes(rig, start):
    tank = rig.serve()
    tank.call(
        "POST", "/experiments", {"amplitudes": {"u0": 0.5}, "tau_low": 50, "tau_high": 60, "cycles": 40, "in": start}
    )
    tank.run(3)
    rig.stop_server()
    tank = rig.serve()
    assert (tank.status()["experiment"], tank.call("GET", "/experiments")[0]["state"]) == (None, "aborted")
