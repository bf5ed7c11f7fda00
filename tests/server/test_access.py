import ipaddress
import socket
import ssl
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import schemathesis
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import HealthCheck, given, settings

from server.api import limits
from server.api.limits import LARGEST_BODY, RateLimit
from server.errors import Invalid
from tests.rig import LoopClient, loop_table

JSON = {"Content-Type": "application/json"}
ROLES = "viewer", "operator", "engineer"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def with_users(rig):
    for role in ROLES:
        (rig.folder / role).write_text(f"{role}-secret\n")
    users = {f"the-{role}": {"role": role, "token_file": role} for role in ROLES}
    tank = LoopClient(
        rig.start_server({"tank": loop_table(rig.start_plant().endpoint)}, {"users": users}),
        headers=bearer("viewer-secret"),
    )
    tank.wait(lambda status: status["time"])
    return tank


def test_each_role_may_do_its_own_and_each_change_is_audited_with_who_old_and_new(rig):
    tank = with_users(rig)
    for least, method, path, body in (
        ("viewer", "GET", "/history?format=csv", None),
        ("operator", "PUT", "/setpoints", {"y0": 1}),
        ("operator", "POST", "/schedule", {"in": "9 d", "setpoints": {"y0": 2}}),
        ("operator", "DELETE", "/schedule/1", None),
        ("engineer", "POST", "/experiments", {"amplitudes": {"u0": 0.2}, "tau_low": 50, "tau_high": 50, "in": "9 d"}),
        ("operator", "DELETE", "/experiments", None),
        ("operator", "PUT", "/mode", {"mode": "auto"}),
        ("engineer", "PATCH", "/tuning", {"mv": {"u0": {"max": 3}}}),
        ("engineer", "POST", "/models/1/activate", None),
    ):
        for role in ROLES[: ROLES.index(least)]:
            assert tank.request(method, path, body, headers=bearer(f"{role}-secret")).status_code == 403
        assert tank.request(method, path, body, headers=bearer(f"{least}-secret")).is_success
    events = [event for event in tank.call("GET", "/events?order=oldest")["items"] if event["who"] != "server"]
    assert [(event["kind"], event["who"][4:]) for event in events] == [
        ("setpoint", "operator"),
        *[("schedule", "operator")] * 2,
        ("experiment", "engineer"),
        ("experiment", "operator"),
        ("mode", "operator"),
        ("tuning", "engineer"),
        ("model", "engineer"),
    ]
    assert events[6]["details"]["changes"] == {"mv.u0.max": {"old": 4.1, "new": 3}}
    assert all("changes" in event["details"] or {"old", "new"} <= set(event["details"]) for event in events)
    assert "secret" not in tank.request("GET", "/events").text


def test_with_a_token_every_call_needs_it(rig, monkeypatch):
    monkeypatch.setenv("MODMPC_TOKEN", "sesame")
    tank = LoopClient(rig.start_server({"tank": loop_table(rig.start_plant().endpoint)}))
    for headers, status in (({}, 401), (bearer("sesam"), 401), (bearer("sesame"), 200)):
        assert tank.request("GET", headers=headers).status_code == status
        assert tank.http.get("/metrics", headers=headers).status_code == status
    assert tank.http.get("/healthz").status_code == 200


def test_without_a_token_the_server_binds_to_loopback_only(rig):
    with pytest.raises(Invalid, match=r"server\.host: to listen on 0\.0\.0\.0, set MODMPC_TOKEN"):
        rig.start_server({"tank": loop_table(rig.start_plant().endpoint)}, {"host": "0.0.0.0"})
    assert not (rig.folder / "test.db").exists()


def test_without_a_token_another_sites_page_is_refused(rig):
    tank = rig.serve()
    for headers in ({"Host": "evil.example"}, {"Origin": "http://evil.example"}, {"Origin": "null"}):
        assert tank.request("PUT", "/mode", {"mode": "off"}, headers=headers).status_code == 403
    assert tank.request("GET", headers={"Origin": tank.address}).json()["mode"] == "monitor"


def test_tls(rig):
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=test"),
        datetime.now(UTC),
    )
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    pem = serialization.Encoding.PEM
    (rig.folder / "tls.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (rig.folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    loops = {"tank": loop_table(rig.start_plant().endpoint)}
    with pytest.raises(Invalid, match="not a certificate and its unencrypted key"):
        rig.start_server(loops, {"tls_certificate": "key.pem", "tls_key": "tls.pem"})
    address = rig.start_server(loops, {"tls_certificate": "tls.pem", "tls_key": "key.pem"})
    assert (
        LoopClient(address, verify=ssl.create_default_context(cafile=rig.folder / "tls.pem")).status()["name"] == "tank"
    )
    with pytest.raises(httpx.TransportError):
        LoopClient(address.replace("https", "http")).status()


def test_a_huge_or_deep_body_is_refused_and_changes_nothing(rig):
    tank = rig.serve()
    before = tank.call("GET", "/tuning")
    with socket.create_connection(("127.0.0.1", int(tank.address.rpartition(":")[2]))) as raw:
        raw.sendall(
            f"PATCH {tank.path}/tuning HTTP/1.1\r\nHost: localhost\r\nContent-Length: {10**12}\r\n\r\n".encode()
        )
        assert raw.recv(12) == b"HTTP/1.1 413"  # before any of the body was sent
    chunks = iter([b'{"horizon": 30', b" " * LARGEST_BODY, b"}"])
    assert tank.request("PATCH", "/tuning", content=chunks, headers=JSON).status_code == 413
    for body in ("[" * 200_000, '{"horizon": ' + "9" * 5000 + "}", '{"horizon": Infinity}', b"\xff\xfe["):
        assert tank.request("PATCH", "/tuning", content=body, headers=JSON).status_code in (400, 422)
    assert (
        "no such key" in tank.request("PATCH", "/tuning", {'\\"' + "[" * 50: 1}).text
    )  # brackets in a string are text
    assert tank.call("GET", "/tuning") == before


def test_a_flood_is_slowed_for_its_sender_alone_who_can_still_stop_the_loop(rig, monkeypatch):
    tank = with_users(rig)
    monkeypatch.setattr(limits, "monotonic", lambda: 1e12)
    operator = bearer("operator-secret")
    statuses = [tank.request("DELETE", "/schedule", headers=operator).status_code for _ in range(1001)]
    assert statuses == [200] * 1000 + [429]
    assert [tank.request("GET", headers=bearer("guess")).status_code for _ in range(101)] == [401] * 100 + [429]
    assert tank.request("DELETE", "/schedule", headers=bearer("engineer-secret")).status_code == 200
    assert tank.request("PUT", "/mode", {"mode": "off"}, headers=operator).json()["mode"] == "off"


def test_a_rate_limit_refills(monkeypatch):
    limit, now = RateLimit(per_second=2, burst=1), [0.0]
    monkeypatch.setattr(limits, "monotonic", lambda: now[0])
    assert [limit.allows("a"), limit.allows("a")] == [True, False]
    now[0] = 0.5
    assert limit.allows("a")


FIT = "POST /api/v1/loops/{loop}/models"


def test_schemathesis_finds_no_5xx(rig):
    tank = rig.serve()
    rig.pause(tank)
    document = tank.http.get("/openapi.json").json()
    for operations in document["paths"].values():
        for parameter in (p for operation in operations.values() for p in operation.get("parameters", [])):
            if parameter["name"] == "loop":
                parameter["schema"] = {"type": "string", "enum": ["tank"]}
    reached = set()
    for operation in (result.ok() for result in schemathesis.openapi.from_dict(document).get_all_operations()):
        starts_a_process = operation.label.endswith(("score", "learn", "report")) or operation.label == FIT
        for mode in schemathesis.GenerationMode:

            @settings(max_examples=4 if starts_a_process else 25, suppress_health_check=list(HealthCheck))
            @given(operation.as_strategy(generation_mode=mode))
            def fuzz(case):
                if case.path_parameters and "loop" in case.path_parameters:
                    case.path_parameters["loop"] = "tank"
                if case.path.endswith("/stream"):  # which would never end
                    case.query = {
                        **(case.query if isinstance(case.query, dict) else {}),
                        "ticks": 1,
                    }
                reply = case.call(base_url=tank.address, timeout=90)
                reached.add(reply.status_code)
                assert reply.status_code < 500, reply.text

            if mode.is_positive or operation.body or operation.query:
                fuzz()
    assert {200, 404, 422} <= reached
