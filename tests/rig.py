"""A real PLC and a real server on loopback, in a thread of the test's process."""

import asyncio
import copy
import threading
import time
from contextlib import AsyncExitStack

import httpx
import numpy as np

from identification import modelfile
from plant_sim.plc import ACTIVE, HEARTBEAT, NAMESPACE, PACE, PERMIT, TRIGGER, PlcSettings, running
from plant_sim.process import Input, Output, Process
from server.config.fields import parse
from server.config.load import Site
from server.config.schema import Config
from server.service import serving
from tests.linear import lags

PATIENCE = 90  # seconds; only a failing test waits so long

# y0 = (2·u0 + d0 + load) / (50 s + 1), sampled every 10 s.
LAG = Process(
    "A first-order lag",
    10.0,
    outputs=(Output("y0", "m", 0.01),),
    inputs=(Input("u0", "%", 0.0, -8.0, 8.0),),
    measured=(Input("d0", "K", 0.0, -9.0, 9.0, wander=0.3),),
    unmeasured=(Input("load", "K", 0.0, -9.0, 9.0),),
    state=(0.0,),
    rates=lambda x, v: [(2 * v[0] + v[1] + v[2] - x[0]) / 50],
    measure=lambda x: x,
)


def lag_model(sample_time=10.0, gain=2.0):
    return modelfile.dumps(lags([[gain, 1.0]], [np.exp(-0.2)], disturbances=1, sample_time=sample_time), {})


def node(name):
    return f"nsu={NAMESPACE};s={name}"


def loop_table(endpoint):
    return {
        "endpoint": endpoint,
        "sample_time": "10 s",
        "model": "model.json",
        "cv": {"y0": {"node": node("y0"), "tau_r": "40 s", "tau_u": 20, "min": -6, "max": 6, "valid": [-50, 50]}},
        "mv": {"u0": {"node": node("u0"), "min": -4.1, "max": 4.1, "max_move": 0.7}},
        "dv": {"d0": {"node": node("d0"), "valid": [-5, 5]}},
        "handshake": {
            "trigger": node(TRIGGER),
            "heartbeat": node(HEARTBEAT),
            "permit": node(PERMIT),
            "active": node(ACTIVE),
        },
    }


def merged(table, changes):
    """None removes a key."""
    table = copy.deepcopy(table)
    for key, value in changes.items():
        if value is None:
            table.pop(key, None)
        else:
            table[key] = merged(table[key], value) if isinstance(value, dict) and key in table else value
    return table


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.01)
    return result


class LoopClient:
    def __init__(self, address, name="tank", **options):
        self.address = address
        self.http = httpx.Client(base_url=address, timeout=PATIENCE, trust_env=False, **options)
        self.path = f"/api/v1/loops/{name}"

    def request(self, method, path="", body=None, **options):
        return self.http.request(method, self.path + path, json=body, **options)

    def call(self, method, path="", body=None):
        reply = self.request(method, path, body)
        assert reply.is_success, reply.text
        return reply.json()

    def status(self):
        return self.call("GET")

    def mode(self, mode):
        return self.call("PUT", "/mode", {"mode": mode})

    def wait(self, condition):
        return until(lambda: condition(status := self.status()) and status)

    def run(self, samples):
        end = self.status()["sample"] + samples
        return self.wait(lambda status: status["sample"] > end)

    def history(self, after=0):
        return self.call("GET", f"/history?limit=10000&cursor={after}")["items"]

    def events(self, kind):
        return [event["message"] for event in self.call("GET", f"/events?order=oldest&kind={kind}")["items"]]


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.database = "sqlite:///test.db"
        (folder / "model.json").write_text(lag_model())
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._plants, self._server = AsyncExitStack(), AsyncExitStack()
        self.plc = None

    def do(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)

    def start_plant(self, process=LAG, **settings):
        settings = PlcSettings(**{"port": 0, "pace": 0.002} | settings)
        self.plc = self.do(self._plants.enter_async_context(running(process, settings)))
        self.endpoint = self.plc.endpoint
        return self.plc

    def stop_plant(self):
        self.do(self._plants.aclose())

    def start_server(self, loops, server=None):
        document = {"server": {"port": 0, "database": self.database} | (server or {}), "loops": loops}
        return self.do(self._server.enter_async_context(serving(Site(parse(Config, document), self.folder))))

    def stop_server(self):
        self.do(self._server.aclose())

    def serve(self, **changes):
        """The loop `tank` on the plant, once it has taken a sample."""
        if self.plc is None:
            self.start_plant()
        client = LoopClient(self.start_server({"tank": merged(loop_table(self.endpoint), changes)}))
        client.wait(lambda status: status["time"])
        return client

    def set(self, tag, value):
        self.do(self.plc.set(tag, value))

    def pause(self, client):
        """Stop plant time, so that several commands fall between the same two samples."""
        self.set(PACE, 1e6)
        until(lambda: self.plc.get(HEARTBEAT) == self.plc.get(TRIGGER))
        return client.status()["sample"]

    def resume(self):
        self.set(PACE, 0.002)

    def slow_down(self):
        """While a test waits for another process, a plant at full speed would only take its core."""
        self.set(PACE, 0.1)

    def close(self):
        self.stop_server()
        self.stop_plant()
        self.do(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def column(samples, name):
    return np.array([sample["values"][name] for sample in samples], dtype=float)
