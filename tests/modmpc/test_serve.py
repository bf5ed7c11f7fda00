"""From a CSV file to a closed loop, with the commands that a user types."""

import asyncio
import socket

import numpy as np
import pytest

from plant_sim.catalogue import PROCESSES
from plant_sim.plc import HEARTBEAT, PACE, TRIGGER
from studies import plants
from studies.runs import filtered
from tests.commands import toml
from tests.rig import LoopClient, column, lag_model, loop_table, merged, node, until


def closed_loop(rig, commands, name, method):
    process, case = PROCESSES[name], plants.CASES[name]
    data, every = plants.random_steps(process, seed=42), process.sample_time
    signals = data.signals
    table = np.column_stack([every * np.arange(len(data)), data.values])
    np.savetxt(
        commands.folder / "steps.csv", table, delimiter=",", header=",".join(("time", *signals.names)), comments=""
    )
    roles = "--inputs", *signals.inputs, "--outputs", *signals.outputs, "--disturbances", ",".join(signals.disturbances)
    assert commands.run("identify", "steps.csv", *roles, "--method", method, "--out", "model.json").returncode == 0

    (cv,), (mv,) = signals.outputs, signals.inputs

    def pause_after_each_dwell(write):
        """So that both methods meet the same noise and the same steps, however fast the machine is."""
        if write.tag == HEARTBEAT and write.value % plants.DWELL == 1:
            pausing.append(asyncio.ensure_future(plant.set(PACE, 1e6)))

    pausing = []
    plant = rig.start_plant(process, noise=1, pace=0, witness=pause_after_each_dwell)
    loop = {
        "endpoint": plant.endpoint,
        "sample_time": every,
        "model": "model.json",
        "cv": {cv: {"node": node(cv), "tau_r": plants.TAU_R * every, "tau_u": plants.TAU_U * every}},
        "mv": {mv: {"node": node(mv), "min": 0, "max": 100, "max_move": plants.MAX_MOVE}},
        "dv": {dv: {"node": node(dv)} for dv in signals.disturbances},
        "handshake": {"trigger": node(TRIGGER), "heartbeat": node(HEARTBEAT)},
    }
    document = {"server": {"port": 0, "database": f"sqlite:///{method}.db"}, "loops": {"tank": loop}}
    (commands.folder / "plant.toml").write_text(toml(document))
    server = commands.start("serve", "plant.toml")
    tank = LoopClient(server.address)
    until(lambda: plant.get(PACE))
    tank.call("PUT", "/setpoints", {cv: case.setpoints[0]})
    start = tank.mode("auto")["sample"]
    for setpoint in case.setpoints[:-1]:
        tank.call("PUT", "/setpoints", {cv: setpoint})
        rig.set(PACE, 0)
        until(lambda: plant.get(PACE))
    samples = tank.history(start)
    assert len(samples) == plants.DWELL * (len(case.setpoints) - 1)
    server.terminate()
    assert server.wait() == 0

    setpoints = np.array([sample["setpoint"][cv] for sample in samples])
    error = column(samples, cv) - filtered(setpoints, plants.TAU_R, process.dead_time)
    ends = np.flatnonzero(np.diff(setpoints, append=np.inf))
    tails = np.array([error[end - plants.TAIL : end] for end in ends]) / process.outputs[0].noise
    return np.sum(error**2), tails


@pytest.mark.parametrize(
    ("name", "share"), [("neutraliser", 0.25), pytest.param("exchanger", 1.1, marks=pytest.mark.long)]
)
def test_the_defaults_control_another_plant_with_no_offset_or_cycle_and_against_arx(rig, commands, name, share):
    ise, tails = closed_loop(rig, commands, name, "auto")
    assert np.abs(tails.mean(axis=1)).max() < 1  # in standard deviations of the measurement noise
    assert tails.std(axis=1).max() < 2
    assert ise <= share * closed_loop(rig, commands, name, "arx")[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mv": {"u0": {"max": -5}}}, "loops.tank.mv.u0: max (-5) is below min (-4.1)"),
        ({"model": "absent.json"}, "loops.tank.model: cannot read"),
        ({"model": "plant.toml"}, "loops.tank.model: plant.toml: not a model file"),
        ({"sample_time": 5}, "loops.tank.sample_time: the loop's is 5 s but the model's is 10 s"),
        ({"dv": None}, "loops.tank.dv.d0: the model reads d0"),
        ({}, "server.port: cannot listen on 127.0.0.1"),
    ],
)
def test_a_server_that_cannot_start_says_why_and_creates_nothing(commands, tmp_path, change, message):
    (tmp_path / "model.json").write_text(lag_model())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        loop = merged(loop_table(f"opc.tcp://127.0.0.1:{port}"), change)
        (tmp_path / "plant.toml").write_text(toml({"server": {"port": port}, "loops": {"tank": loop}}))
        result = commands.run("serve", "plant.toml")
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert message in result.stderr
    assert not (tmp_path / "modmpc.db").exists()
