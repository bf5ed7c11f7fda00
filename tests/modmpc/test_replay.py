import json

from tests.commands import toml
from tests.rig import loop_table


def test_a_replay_finds_the_logged_moves_through_a_retuning_and_a_change_of_controller(rig, commands):
    rig.start_plant(noise=1, wander=1)
    (rig.folder / "plant.toml").write_text(
        toml({"server": {"database": rig.database}, "loops": {"tank": loop_table(rig.endpoint)}})
    )
    assert "nothing was logged" in commands.run("replay", "plant.toml").stderr
    tank = rig.serve()
    rig.pause(tank)
    assert "was in auto" in commands.run("replay", "plant.toml").stderr
    tank.mode("auto")
    for tuning in (
        {"cv": {"y0": {"setpoint": 2}}},
        {"cv": {"y0": {"tau_u": 90, "setpoint": -1}}},
        {"controller": "pid"},
    ):
        tank.call("PATCH", "/tuning", tuning)
        rig.resume()
        tank.run(20)
        rig.pause(tank)
    tank.history()

    def largest(*options):
        found = json.loads(commands.run("replay", "plant.toml", "--json", *options).stdout)["differences"]["u0"]
        assert found["moves"] >= 60
        return found["largest"]

    assert largest("--report", "replay.html") < 1e-5  # a Float's rounding
    assert largest("--with", "cv.y0.tau_r=10min") > 0.1
    assert "<svg" in (rig.folder / "replay.html").read_text()
