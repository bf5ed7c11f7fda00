import csv
import re
from datetime import datetime

import numpy as np
import pytest

from tests.rig import Rig

TEST = {"amplitudes": {"u0": 0.5}, "tau_low": 50, "tau_high": 60}


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("api"))
    tank = rig.serve()
    tank.run(30)
    rig.pause(tank)
    yield tank
    rig.close()


def everything(tank):
    status = tank.status() | {"stale": None}  # the paused plant goes stale by itself
    return [
        status,
        *(tank.call("GET", path) for path in ("/tuning", "/schedule", "/experiments", "/models", "/events")),
    ]


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "detail"),
    [
        ("PUT", "/mode", {"mode": "manual"}, 422, "mode: must be 'off', 'monitor' or 'auto'"),
        ("PUT", "/setpoints", {"y0": 1, "Y1": 2}, 422, "Y1: no such controlled variable"),
        ("PUT", "/setpoints", {"y0": "1"}, 422, "cv.y0.setpoint: must be a finite number"),
        ("PUT", "/setpoints", {"y0": True}, 422, "cv.y0.setpoint: must be a finite number"),
        ("PUT", "/setpoints", {"y0": 7}, 422, "cv.y0.setpoint: 7 is above max (6)"),
        ("PUT", "/setpoints", '{"y0": NaN}', 422, "cv.y0.setpoint: must be a finite number"),
        ("PUT", "/setpoints", '{"y0": 1e999}', 422, "cv.y0.setpoint: must be a finite number"),
        ("PUT", "/setpoints", '{"\\ud800": 1}', 422, ""),
        ("PUT", "/setpoints", '{"y0": ', 400, "the body is not valid JSON"),
        ("PUT", "/setpoints", [1], 422, "body: must be a table"),
        ("PATCH", "/tuning", {"cv": {"y0": {"tau_r": 5, "tau_u": -1}}}, 422, "cv.y0.tau_u: must be greater than"),
        ("PATCH", "/tuning", {"cv": {"y0": {"taur": 5}}}, 422, "cv.y0.taur: no such key; did you mean 'tau_r'?"),
        ("PATCH", "/tuning", {"cv": {"y0": 5}}, 422, "cv.y0: must be a table"),
        ("PATCH", "/tuning", {"mv": {"u0": {"node": "i=1"}}}, 422, "mv.u0.node: cannot change while the server runs"),
        ("PATCH", "/tuning", {"mv": {"u0": {"min": 5}}}, 422, "mv.u0: max (4.1) is below min (5)"),
        ("PATCH", "/tuning", {"mv": {"u0": {"max": None}}}, 422, "mv.u0.max: is required"),
        ("PATCH", "/tuning", {"horizon": 10**9}, 422, "horizon: must be less than or equal to 500"),
        ("POST", "/schedule", {"setpoints": {"y0": 1}}, 422, "in: give `in`, a duration, or `at`, a time"),
        ("POST", "/schedule", {"at": "2001-01-01T00:00Z", "setpoints": {"y0": 1}}, 422, "at: is in the past"),
        (
            "POST",
            "/schedule",
            [{"in": 9, "setpoints": {"y0": 1}}, {"in": "soon"}],
            422,
            "1.in: 'soon' is not a duration",
        ),
        ("POST", "/schedule", [{"in": 9, "setpoints": {"y0": y}} for y in (1, 9)], 422, "setpoints.y0: 9 is above max"),
        ("POST", "/schedule", {"in": 9, "disturbances": {"u0": 1}}, 422, "disturbances.u0: no such measured"),
        ("DELETE", "/schedule/7", None, 404, "no entry 7 is waiting"),
        ("POST", "/experiments", TEST | {"amplitudes": {"u0": 5}}, 422, "amplitudes.u0: from 0 it would span"),
        ("POST", "/experiments", TEST | {"amplitudes": {"u0": 4}}, 422, "amplitudes.u0: it would move by"),
        ("POST", "/experiments", TEST | {"amplitudes": {"d0": 1}}, 422, "amplitudes.d0: no such input"),
        ("POST", "/experiments", TEST | {"amplitudes": {"y0": 1}}, 409, "a test of set-points needs the loop in auto"),
        ("POST", "/experiments", TEST | {"tau_high": "9 d"}, 422, "tau_high: one cycle would take"),
        ("POST", "/experiments", TEST | {"tau_low": 70}, 422, "tau_low: must be above 0, and no longer than tau_high"),
        ("DELETE", "/experiments", None, 404, "no such test is scheduled or running"),
        ("POST", "/models", {"degree": 3}, 422, "degree: 3 is outside 0 to 2"),
        ("POST", "/models", {"experiment": 4}, 422, "experiment: no test 4 has run"),
        ("POST", "/models/9/activate", None, 404, "the loop has no model 9"),
        ("GET", "/history?limit=0", None, 422, "limit: must be greater than or equal to 1"),
        ("GET", "/history?start=yesterday", None, 422, "start: not an ISO 8601 time"),
        ("GET", "s", None, 404, "loop: no such loop; did you mean 'tank'?"),
    ],
)
def test_a_wrong_request_names_its_cause_and_changes_nothing(tank, method, path, body, status, detail):
    before = everything(tank)
    if isinstance(body, str):
        reply = tank.request(method, path, content=body, headers={"Content-Type": "application/json"})
    else:
        reply = tank.request(method, path, body)
    assert (reply.status_code, reply.json()["detail"][: len(detail)]) == (status, detail)
    assert everything(tank) == before


def test_a_body_without_its_content_type_is_explained(tank):
    reply = tank.request("PUT", "/mode", content='{"mode": "off"}', headers={"Content-Type": "text/plain"})
    assert (reply.status_code, tank.status()["mode"]) == (415, "monitor")


def test_pages_and_csv_hold_the_same_whole_history_in_plant_time(tank):
    paged, cursor = [], 0
    while cursor is not None:
        page = tank.call("GET", f"/history?limit=7&cursor={cursor}")
        paged, cursor = paged + page["items"], page["next"]
    rows = list(csv.DictReader(tank.request("GET", "/history?format=csv").text.splitlines()))
    assert list(rows[0]) == ["time", "sample", "mode", "y0", "u0", "d0", "y0.setpoint"]
    assert [(row["time"], float(row["y0"])) for row in rows] == [(s["time"], s["values"]["y0"]) for s in paged]
    assert len(rows) == tank.status()["sample"]
    assert np.diff([datetime.fromisoformat(row["time"]).timestamp() for row in rows]) == pytest.approx(10, abs=2e-3)
    assert tank.call("GET", "/history?order=newest&limit=1")["items"] == paged[-1:]


def test_a_time_that_the_history_shows_selects_its_own_sample(tank):
    samples = tank.history()
    assert tank.call("GET", f"/history?start={samples[3]['time']}&end={samples[5]['time']}")["items"] == samples[3:6]


def test_health_and_metrics(tank):
    assert tank.http.get("/healthz").json() == {"status": "ok"}
    assert f'modmpc_samples_total{{loop="tank"}} {tank.status()["sample"]}.0' in tank.http.get("/metrics").text


def test_the_api_pages_load_nothing_from_elsewhere(tank):
    links = re.findall(r'(?:src|href)="([^"]+)"', tank.http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and tank.http.get(link).status_code == 200 for link in links)
    assert "/api/v1/loops/{loop}/models/{id}/activate" in tank.http.get("/openapi.json").json()["paths"]
