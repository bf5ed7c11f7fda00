"""Bad readings, variables that drop out, wind-up flags, the watchdog, and PLCs that are fussy."""

import asyncio
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import Client, Server, ua

from controllers.three_dof import ThreeDofMpc
from identification import modelfile
from plant_sim.faults import Fault
from plant_sim.plc import ACTIVE, HEARTBEAT, PERMIT, REFUSE, TRIPPED
from plant_sim.process import Input, Output
from server.link.connection import connect
from server.link.credentials import Credentials
from server.link.errors import LinkError
from server.runtime import cycle, pacing
from tests.linear import lags
from tests.rig import LAG, LoopClient, column, lag_model, loop_table, merged, node, until

GAINS = np.array([[2.0, 1.0, 1.0], [1.0, -1.0, 0.0]])
SQUARE = replace(
    LAG,
    outputs=(Output("y0", "", 0.01), Output("y1", "", 0.01)),
    inputs=(*LAG.inputs, Input("u1", "", 0.0, -8.0, 8.0)),
    state=(0.0, 0.0),
    rates=lambda x, v: list((GAINS @ v[:3] + v[3] - x) / 50),
)


def square(rig, **changes):
    """A loop with two inputs and two outputs, in `auto` at set-points of 1 and 0."""
    (rig.folder / "model.json").write_text(modelfile.dumps(lags(GAINS, [np.exp(-0.2)] * 2, 0, 1, 10.0), {}))
    rig.start_plant(SQUARE)
    second = {
        "cv": {"y1": {"node": node("y1"), "setpoint": 0}},
        "mv": {"u1": {"node": node("u1"), "min": -4, "max": 4}},
    }
    tank = rig.serve(**merged(second, changes))
    tank.call("PUT", "/setpoints", {"y0": 1})
    tank.mode("auto")
    tank.run(60)
    return tank


@pytest.mark.parametrize(
    ("fault", "problem"),
    [
        (Fault.BAD_STATUS, "has status BadSensorFailure"),
        (Fault.NAN, "is nan"),
        (Fault.NULL, "has no value"),
        (Fault.FROZEN, "is frozen"),
    ],
)
def test_the_prediction_stands_in_for_a_bad_reading_and_then_the_only_output_ends_auto(rig, fault, problem):
    rig.start_plant(noise=1)
    tank = rig.serve(cv={"y0": {"frozen_after": "10 s"}}, bad_samples=4)
    tank.mode("auto")
    start = tank.run(2)["sample"]
    rig.set("y0.Fault", fault)
    assert tank.wait(lambda status: status["mode"] == "monitor")["mode_reason"].startswith(f"y0 {problem}")
    tank.run(1)
    bad = [sample for sample in tank.history(start) if sample["values"]["y0"] is None]
    assert [sample["mode"] for sample in bad[:5]] == ["auto"] * 4 + ["monitor"]
    assert max(abs(sample["values"]["u0"]) for sample in bad) < 0.05
    assert tank.request("PUT", "/mode", {"mode": "auto"}).status_code == 409


def test_a_spike_moves_nothing_and_a_jump_that_lasts_is_believed(rig):
    tank = rig.serve(cv={"y0": {"max_jump": 1}})
    tank.mode("auto")
    start = rig.pause(tank)
    rig.set("y0.Fault", Fault.SPIKE)
    rig.resume()
    tank.run(8)
    samples = tank.history(start)[:4]
    assert [sample["values"]["y0"] for sample in samples] == [None, None, None, 10]
    assert column(samples, "u0") == pytest.approx([0, 0, 0, -0.7], abs=1e-4)


def test_a_plc_clock_that_is_hours_off_changes_nothing(rig):
    tank = rig.serve()
    rig.set("y0.Fault", Fault.WRONG_CLOCK)
    tank.mode("auto")
    assert (tank.run(10)["mode"], tank.events("reading")) == ("auto", [])
    assert not any(sample["gap"] for sample in tank.history(1))


@pytest.mark.parametrize("critical", [False, True])
def test_a_bad_output_drops_out_or_if_critical_ends_auto(rig, critical):
    tank = square(rig, cv={"y1": {"critical": critical}})
    start = tank.status()["sample"]
    rig.set("y1.Fault", Fault.NAN)
    status = tank.wait(lambda status: not status["cv"]["y1"]["in_use"])
    assert status["mode"] == ("monitor" if critical else "auto")
    if not critical:
        assert column(tank.history(start), "u0") == pytest.approx(1 / 3, abs=1e-3)
        rig.set("load", 0.5)
        assert tank.run(80)["cv"]["y0"]["value"] == pytest.approx(1, abs=1e-2)
        rig.set("y1.Fault", Fault.NONE)
        assert [cv["value"] for cv in tank.run(100)["cv"].values()] == pytest.approx([1, 0], abs=1e-2)


def test_an_input_that_is_switched_off_is_not_written_and_the_other_takes_over(rig):
    tank = square(rig)
    tank.call("PATCH", "/tuning", {"mv": {"u1": {"enabled": False}}, "cv": {"y1": {"enabled": False}}})
    start = tank.run(1)["sample"]
    rig.set("u1", 6)  # by hand, and outside the loop's limits
    status = tank.run(100)
    assert (status["mode"], status["cv"]["y0"]["value"], rig.plc.get("u1")) == ("auto", pytest.approx(1, abs=1e-2), 6)
    assert all(list(sample["written"]) == ["u0"] for sample in tank.history(start))
    tank.call("PATCH", "/tuning", {"mv": {"u1": {"enabled": True}}})
    assert tank.run(3)["mode"] == "auto"
    assert rig.plc.get("u1") <= 4


def test_a_disturbance_that_returns_with_another_value_causes_no_bump(rig):
    tank = rig.serve()
    tank.mode("auto")
    tank.call("PATCH", "/tuning", {"dv": {"d0": {"enabled": False}}})
    tank.run(1)
    rig.set("d0", 2)
    start = tank.run(100)["sample"]
    tank.call("PATCH", "/tuning", {"dv": {"d0": {"enabled": True}}})
    tank.run(10)
    assert column(tank.history(start), "u0") == pytest.approx(-1, abs=1e-3)


def test_a_wind_up_flag_stops_an_input_in_one_direction_only(rig):
    tank = rig.serve(mv={"u0": {"at_high": node("u0.AtHigh"), "at_low": node("u0.AtLow")}})
    rig.set("u0.AtHigh", True)
    tank.call("PUT", "/setpoints", {"y0": 2})
    tank.mode("auto")
    tank.run(20)
    assert column(tank.history(), "u0").max() == 0
    assert max(tank.call("GET", "/prediction")["mv"]["u0"]) < 1e-4
    tank.call("PUT", "/setpoints", {"y0": -2})
    assert tank.run(80)["cv"]["y0"]["value"] < -1.99
    assert np.diff(column(tank.history(), "u0")).max() <= 0
    rig.set("u0.AtHigh", False)
    assert tank.run(80)["cv"]["y0"]["value"] == pytest.approx(-2, abs=1e-3)


def test_moves_start_from_a_separate_read_back(rig):
    tank = rig.serve(mv={"u0": {"readback": node("load")}}, cv={"y0": {"setpoint": 5}})
    rig.set("load", -2)  # it stands for a valve that is stuck there
    tank.mode("auto")
    tank.run(20)
    assert rig.plc.get("u0") == pytest.approx(-1.3, abs=1e-5)


def test_a_refused_write_gets_no_heartbeat_and_ends_auto(rig):
    record = []
    rig.start_plant(witness=record.append)
    tank = rig.serve()
    tank.mode("auto")
    rig.set(REFUSE, True)
    assert (
        tank.wait(lambda status: status["mode"] == "monitor")["mode_reason"]
        == "the plant refused mv.u0.node (BadNotWritable)"
    )
    tank.run(2)
    (refused,) = [index for index, write in enumerate(record) if not write.accepted]
    assert (record[refused + 1].tag, record[refused + 1].value) == (ACTIVE, False)


def test_the_watchdog_takes_over_when_the_heartbeat_stops(rig):
    rig.start_plant(lock_step=False, pace=0.01, watchdog=0.3)

    async def die_while_active():
        async with connect(rig.endpoint, Credentials(), 10) as session:
            await session.bind({}, {name: node(name) for name in ("u0", ACTIVE)})
            await session.write({"u0": 2.0, ACTIVE: True})
            await asyncio.to_thread(until, lambda: rig.plc.get(TRIPPED) and rig.plc.get("u0") == 0)
            return await session.write({"u0": 2.0})

    assert asyncio.run(die_while_active()) == {"u0": "BadNotWritable"}
    rig.serve()
    assert not rig.plc.get(TRIPPED)


@pytest.mark.parametrize(("within", "resumes"), [(0, False), ("10 min", True), ("1 ms", False)])
def test_going_back_to_auto_is_a_setting_and_only_after_a_short_gap(rig, within, resumes):
    tank = rig.serve(resume_within=within)
    tank.mode("auto")
    rig.set(PERMIT, False)
    tank.wait(lambda status: status["mode"] == "monitor")
    rig.set("load", 1)
    tank.run(20)
    rig.set(PERMIT, True)
    status = tank.run(80)
    assert (status["mode"], status["cv"]["y0"]["value"]) == (
        ("auto", pytest.approx(0, abs=0.01)) if resumes else ("monitor", pytest.approx(1, abs=0.01))
    )


@pytest.mark.parametrize("when", ["between samples", "before the write"])
def test_a_server_that_stalls_does_not_go_on_as_if_nothing_had_happened(rig, monkeypatch, when):
    (rig.folder / "model.json").write_text(lag_model(sample_time=0.2))
    rig.start_plant(lock_step=False, pace=0.2)
    tank = rig.serve(sample_time=0.2, timeout=30, handshake={"trigger": None})
    tank.mode("auto")
    ahead, step = [0], ThreeDofMpc.step
    clock = SimpleNamespace(
        monotonic=lambda: time.monotonic() + ahead[0], time=time.time, perf_counter=time.perf_counter
    )
    monkeypatch.setattr(pacing if when == "between samples" else cycle, "time", clock)
    monkeypatch.setattr(ThreeDofMpc, "step", lambda self, sample: ahead.insert(0, ahead[0] + 100) or step(self, sample))
    reason = tank.wait(lambda status: status["mode"] == "monitor")["mode_reason"]
    assert ("in a row were missed" if when == "between samples" else "came too late") in reason


def test_the_plant_is_not_told_active_in_a_sample_that_began_in_monitor(rig, monkeypatch):
    record = []
    rig.start_plant(witness=record.append)
    tank, step = rig.serve(), ThreeDofMpc.step

    def interrupted(self, sample):
        monkeypatch.undo()
        tank.mode("auto")
        return step(self, sample)

    monkeypatch.setattr(ThreeDofMpc, "step", interrupted)
    tank.run(5)
    first = next(index for index, write in enumerate(record) if write.tag == ACTIVE and write.value)
    assert record[first + 1].tag == "u0"


def test_an_operators_stop_during_the_gap_is_final(rig):
    tank = rig.serve(resume_within="10 min")
    tank.mode("auto")
    rig.set(PERMIT, False)
    tank.wait(lambda status: status["mode"] == "monitor")
    tank.mode("monitor")
    rig.set(PERMIT, True)
    assert tank.run(10)["mode"] == "monitor"


def test_a_strict_plc_with_a_password_refuses_asyncuas_plain_write_and_takes_ours(rig, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "sesame")
    rig.start_plant(strict=True, password="sesame", decoys=2)

    async def plain_write(password):
        client = Client(rig.endpoint)
        client.set_user("modmpc")
        client.set_password(password)
        async with client:
            await client.get_node("ns=4;s=u0").write_value(1.0, ua.VariantType.Float)

    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        asyncio.run(plain_write("guess"))
    with pytest.raises(ua.uaerrors.BadWriteNotSupported):
        asyncio.run(plain_write("sesame"))
    tank = rig.serve(security={"policy": "None", "username": "modmpc", "password_env": "PLC_PASSWORD"})
    tank.call("PUT", "/setpoints", {"y0": 1})
    tank.mode("auto")
    assert tank.run(60)["cv"]["y0"]["value"] == pytest.approx(1, abs=0.01)


def test_two_spellings_of_one_written_node_are_caught_on_connecting(rig):
    loop = merged(loop_table(rig.start_plant().endpoint), {"handshake": {"heartbeat": "ns=2;s=u0"}})
    tank = LoopClient(rig.start_server({"tank": loop}))
    tank.wait(lambda status: status["link_problem"] == "handshake.heartbeat: is the node that mv.u0.node writes")
    assert rig.plc.get("u0") == rig.plc.get(HEARTBEAT) == 0


def test_where_index_ranges_are_ignored_an_element_is_read_but_never_written():
    async def run():
        server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        await (await server.nodes.objects.add_variable("ns=1;s=a", "1:a", [1.0, 2.0, 3.0])).set_writable()
        async with server, connect(f"opc.tcp://127.0.0.1:{server.bserver.port}", Credentials(), 10) as session:
            await session.bind({"x": "element=1;ns=1;s=a"}, {})
            assert (await session.read(["x"]))["x"].value == 2
            for read, written, message in (
                ({}, {"y": "element=1;ns=1;s=a"}, "would replace the whole array"),
                ({"y": "element=3;ns=1;s=a"}, {}, "it has no element 3"),
                ({"y": "ns=1;s=a"}, {}, "it is an array of 3"),
            ):
                with pytest.raises(LinkError, match=message):
                    await session.bind(read, written)

    asyncio.run(run())
