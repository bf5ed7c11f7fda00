"""An OPC UA server that plays the PLC of a simulated process."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from math import isfinite
from time import monotonic

import numpy as np
from asyncua import Node, Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback

from plant_sim.process import Process, Simulator

NAMESPACE = "urn:modmpc:plant"
TRIGGER, HEARTBEAT, PERMIT, ACTIVE = "APC.Trigger", "APC.Heartbeat", "APC.Permit", "APC.Active"
NOISE, WANDER, PACE = "Sim.Noise", "Sim.Wander", "Sim.Pace"

Kind = ua.VariantType


@dataclass(frozen=True)
class PlcSettings:
    """The first values of the `Sim` tags, and how the PLC is reached and paced."""

    host: str = "127.0.0.1"
    port: int = 4840  # 0 takes a free one
    lock_step: bool = True  # a sample waits until the heartbeat echoes the trigger
    pace: float = 0.0  # the least wall-clock seconds that a sample takes
    noise: float = 0.0  # times the process's own
    wander: float = 0.0  # times each measured disturbance's own
    seed: int = 0


class Plc:
    """Each variable is a Float tag with its name as its string id. All but the outputs can be written."""

    def __init__(self, server: Server, tags: dict[str, Node], process: Process, settings: PlcSettings) -> None:
        self._server, self._tags, self._process, self._settings = server, tags, process, settings
        self._simulator = Simulator(process, settings.noise, settings.seed)
        self._random = np.random.default_rng([settings.seed, 1])
        self._wandered = np.zeros(len(process.measured))
        self._written = asyncio.Event()
        server.subscribe_server_callback(CallbackType.PostWrite, self._on_write)

    @property
    def endpoint(self) -> str:
        assert self._server.bserver is not None
        return f"opc.tcp://{self._settings.host}:{self._server.bserver.port}"

    def get(self, name: str) -> float:
        """A tag's value. What is not a number counts as 0, as it would in a PLC's memory."""
        held = self._server.read_attribute_value(self._tags[name].nodeid).Value
        value = None if held is None else held.Value
        return value if isinstance(value, int | float) and isfinite(value) else 0

    async def set(self, name: str, value: float) -> None:
        kind = _kind(name)
        typed = float(np.float32(value)) if kind is Kind.Float else bool(value) if kind is Kind.Boolean else int(value)
        await self._server.write_attribute_value(self._tags[name].nodeid, ua.DataValue(ua.Variant(typed, kind)))
        self._written.set()

    async def run(self) -> None:
        due = monotonic()
        while True:
            await self._publish()
            await self.set(TRIGGER, self.get(TRIGGER) % (2**31 - 1) + 1)
            while self._settings.lock_step and self.get(HEARTBEAT) != self.get(TRIGGER):
                await self._next_write(None)
            if self._settings.lock_step:
                due = max(due, monotonic() - self.get(PACE))  # time spent waiting is not made up for
            while (wait := due + self.get(PACE) - monotonic()) > 0:
                await self._next_write(wait)
            due += self.get(PACE)
            await asyncio.sleep(0)
            self._simulator.step(np.array([self.get(driver.name) for driver in self._process.drivers]))

    async def _publish(self) -> None:
        self._simulator.noise = self.get(NOISE)
        for output, value in zip(self._process.outputs, self._simulator.read(), strict=True):
            await self.set(output.name, value)
        for driver in self._process.inputs:
            await self.set(driver.name, min(max(self.get(driver.name), driver.low), driver.high))
        # The wander rides on whatever was written, and leaves it behind when it is switched off.
        shocks = self._random.standard_normal(len(self._wandered)) * [d.wander for d in self._process.measured]
        wandered = (0.3 * self._wandered + self.get(WANDER) * shocks) * bool(self.get(WANDER))
        for driver, change in zip(self._process.measured, wandered - self._wandered, strict=True):
            await self.set(driver.name, self.get(driver.name) + change)
        self._wandered = wandered

    async def _next_write(self, seconds: float | None) -> None:
        self._written.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._written.wait()

    def _on_write(self, event: ServerItemCallback, _: object) -> None:
        self._written.set()


@asynccontextmanager
async def running(process: Process, settings: PlcSettings) -> AsyncIterator[Plc]:
    """Raises `OSError` if the port is taken."""
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://{settings.host}:{settings.port}")
    server.set_server_name("modmpc simulated plant")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    index = await server.register_namespace(NAMESPACE)
    folder = await server.nodes.objects.add_folder(ua.NodeId("Plant", index), ua.QualifiedName("Plant", index))

    first = dict(zip((output.name for output in process.outputs), Simulator(process).exact.tolist(), strict=True))
    read_only = {*first, TRIGGER}
    first |= {driver.name: driver.nominal for driver in process.drivers}
    first |= {TRIGGER: 0, HEARTBEAT: 0, PERMIT: True, ACTIVE: False}
    first |= {NOISE: settings.noise, WANDER: settings.wander, PACE: settings.pace}
    tags = {}
    for name, value in first.items():
        tags[name] = await folder.add_variable(
            ua.NodeId(name, index), ua.QualifiedName(name, index), value, _kind(name)
        )
        await tags[name].set_writable(name not in read_only)

    plc = Plc(server, tags, process, settings)
    async with server:
        scanning = asyncio.create_task(plc.run())
        try:
            yield plc
        finally:
            scanning.cancel()
            with suppress(asyncio.CancelledError):
                await scanning


def _kind(name: str) -> ua.VariantType:
    return {TRIGGER: Kind.Int32, HEARTBEAT: Kind.Int32, PERMIT: Kind.Boolean, ACTIVE: Kind.Boolean}.get(
        name, Kind.Float
    )
