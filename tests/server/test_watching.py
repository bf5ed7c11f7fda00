"""What the console reads: the stream, the words, the previews and the filters."""

import json
import re

import numpy as np
import pytest

from plant_sim.plc import PERMIT


def test_the_stream_brings_each_sample_once_with_the_events_and_the_prediction(rig):
    rig.start_plant(pace=0.05)
    tank, seen = rig.serve(), {}
    with tank.http.stream("GET", "/api/v1/stream?loop=tank") as reply:
        lines = filter(None, reply.iter_lines())
        tank.mode("auto")
        while len(seen.get("samples", ())) < 3 or "event" not in seen:
            seen.setdefault(next(lines).removeprefix("event: "), []).append(
                json.loads(next(lines).removeprefix("data: "))
            )
    numbers = [sample["sample"] for batch in seen["samples"] for sample in batch]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))
    assert "monitor to auto" in [event["message"] for event in seen["event"]]
    assert seen["prediction"][0]["cv"].keys() == {"y0"}
    assert tank.http.get("/api/v1/stream?ticks=1").text.startswith('event: loops\ndata: [{"name":"tank"')
    assert tank.http.get("/api/v1/stream?loop=other").status_code == 404


def test_the_status_says_why_and_which_limit_binds(rig):
    tank = rig.serve(mv={"u0": {"max": 1}})

    def says(pattern):
        return tank.wait(lambda status: re.search(pattern, status["explanation"]))

    rig.set(PERMIT, False)
    says("^Cannot enter auto: the plant's permit is off")
    rig.set(PERMIT, True)
    says("ready for auto")
    tank.mode("auto")
    assert says("^Holding steady: every output")["auto_since"]
    tank.call("PUT", "/setpoints", {"y0": 3})
    assert says("although y0 is 1 below its set-point. u0 is at its maximum.")["mv"]["u0"]["binding"] == "max"
    tank.call("PATCH", "/tuning", {"cv": {"y0": {"max": 1.5}}})
    assert says("^Holding steady to keep y0 within its maximum.$")["cv"]["y0"]["binding"] == "max"


def test_a_tunings_preview_has_its_time_constant_and_changes_nothing(rig):
    tank = rig.serve(mv={"u0": {"move_weight": 0, "max_move": None}})
    found = tank.call("POST", "/tuning/preview", {"cv": {"y0": {"tau_r": 80}}})
    assert [step["kind"] for step in found["steps"]] == ["setpoint", "disturbance", "upset"]
    for name, tau in (("present", 40), ("proposed", 80)):
        rise = np.array(found["runs"][name]["values"]["y0"][5:25]) / found["steps"][0]["value"]
        assert rise == pytest.approx(1 - np.exp(-10 * np.arange(20) / tau), abs=0.01)
    assert tank.call("GET", "/tuning")["cv"]["y0"]["tau_r"] == 40
    assert tank.request("POST", "/tuning/preview", {"horizon": 0}).json()["field"] == "horizon"


def test_events_are_filtered_and_marked_on_the_trend(rig, database):
    rig.database = database
    tank = rig.serve()
    sample = rig.pause(tank)
    tank.call("PATCH", "/tuning", {"cv": {"y0": {"tau_r": 50}}})
    rig.set("d0", 7)
    rig.resume()
    tank.run(3)

    def kinds(query):
        return [event["kind"] for event in tank.call("GET", f"/events?{query}")["items"]]

    assert (kinds("who=local"), kinds("level=warning"), kinds("text=Y0.TAU_")) == (["tuning"], ["reading"], ["tuning"])
    assert kinds("text=%25") == kinds("end=2001-01-01") == []
    trend = tank.call("GET", "/trend?points=2000")
    (mark,) = (event for event in trend["events"] if event["kind"] == "tuning")
    assert (mark["at"], trend["values"]["d0"][-1]) == (trend["time"][sample - 1], None)


def test_an_upload_over_a_megabyte_is_taken_once_and_a_bad_one_is_explained(rig):
    tank = rig.serve()
    rig.slow_down()
    rows = (f"{np.datetime64('2020-01-01T00:00:00') + 10 * k},{k % 7},{'x' * 2000}" for k in range(600))
    text = "\n".join(["time,y0,note", *rows])
    replies = [tank.request("POST", "/history", content=body) for body in (text, text, "time,other\n1,2", "")]
    assert [(reply.json()["added"], reply.json()["known"]) for reply in replies[:2]] == [(600, 0), (0, 600)]
    assert [reply.status_code for reply in replies] == [201, 201, 422, 422]
    assert "the file" in replies[2].text and "/" not in replies[2].json()["detail"]


def test_the_console_serves_only_its_own_files_under_a_strict_policy(rig):
    http = rig.serve().http
    assert "default-src 'self'" in http.get("/").headers["content-security-policy"]
    assert [http.get(f"/console/{name}").status_code for name in ("main.js", "%2e%2e/__init__.py")] == [200, 404]
