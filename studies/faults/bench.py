"""The plant, the cable and the server process that the campaign works on."""

import asyncio
import subprocess
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from http.client import HTTPException
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

from controllers.vetting import identify
from identification import modelfile
from identification.options import FitOptions
from plant_sim.cable import laid
from plant_sim.gateway import Write
from plant_sim.plc import ACTIVE, HEARTBEAT, NAMESPACE, PERMIT, TRIGGER, PlcSettings, running
from plant_sim.processes.exchanger import EXCHANGER
from studies.client import Api, free_port
from studies.faults.audit import Terms
from studies.faults.server import CONFIG
from studies.plants import random_steps
from studies.results import StudyError

SAMPLE_TIME, TIMEOUT = 0.04, 0.4  # seconds
PATIENCE = 60.0
TERMS = Terms("steam", 20.1, 79.9, 3.3)  # numbers that a Float cannot hold


class Bench:
    def __init__(self, folder: Path, stack: AsyncExitStack) -> None:
        self.folder, self._stack = folder, stack
        self.record: list[Write] = []
        self.allowed: list[tuple[float, float]] = []
        self._plant = AsyncExitStack()
        self._port, self._starts, self._restarts = free_port(), 0, 0
        self._api = Api(f"http://127.0.0.1:{self._port}", "main")
        self._server: subprocess.Popen[bytes] | None = None
        self.beats = 0

    async def open(self) -> None:
        data = random_steps(EXCHANGER, seed=0)
        data = replace(data, signals=replace(data.signals, sample_time=SAMPLE_TIME))
        (self.folder / "model.json").write_text(modelfile.dumps(identify(data, FitOptions("arx")).fit.model, {}))
        self.cable = await self._stack.enter_async_context(laid(0))
        self._stack.push_async_callback(self.stop_plant)
        self._stack.callback(self.kill_server)
        await self.start_plant()
        self.start_server()

    async def start_plant(self) -> None:
        """With its namespaces in another order each time."""
        self._restarts += 1
        settings = PlcSettings(
            port=0,
            lock_step=False,
            pace=SAMPLE_TIME,
            noise=1,
            wander=1,
            strict=True,
            decoys=self._restarts % 3,
            witness=self._witness,
        )
        self.plc = await self._plant.enter_async_context(running(EXCHANGER, settings))
        self.cable.plc_port = int(self.plc.endpoint.rpartition(":")[2])

    async def stop_plant(self) -> None:
        await self._plant.aclose()

    def start_server(self) -> None:
        """On the clock and on the trigger, in turns."""
        self._starts += 1
        handshake = {"heartbeat": HEARTBEAT, "permit": PERMIT, "active": ACTIVE}
        if self._starts % 2:
            handshake["trigger"] = TRIGGER
        node = f"nsu={NAMESPACE};s="
        lines = [
            f'[server]\nport = {self._port}\ndatabase = "sqlite:///log.db"',
            f'[loops.main]\nendpoint = "{self.cable.endpoint}"\nmodel = "model.json"',
            f"sample_time = {SAMPLE_TIME}\ntimeout = {TIMEOUT}",
            f'[loops.main.cv.outlet]\nnode = "{node}outlet"\ntau_r = 0',
            f"frozen_after = {3 * SAMPLE_TIME}\nmax_jump = 50",
            f'[loops.main.mv.steam]\nnode = "{node}steam"',
            f"min = {TERMS.low}\nmax = {TERMS.high}\nmax_move = {TERMS.max_move}",
            f'[loops.main.dv.inlet]\nnode = "{node}inlet"\n[loops.main.handshake]',
            *(f'{key} = "{node}{tag}"' for key, tag in handshake.items()),
        ]
        (self.folder / CONFIG).write_text("\n".join(lines))
        command = [sys.executable, "-c", "from studies.faults.server import main; main()"]
        with (self.folder / "server.log").open("ab") as log:
            self._server = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def kill_server(self) -> None:
        if self._server is not None:
            self._server.kill()
            self._server.wait()

    def allow(self) -> None:
        if not self.allowed or self.allowed[-1][1] < inf:
            self.allowed.append((monotonic(), inf))

    def forbid(self) -> None:
        if self.allowed and self.allowed[-1][1] == inf:
            self.allowed[-1] = self.allowed[-1][0], monotonic()

    async def call(self, method: str, path: str = "", body: object = None) -> Any:
        return await asyncio.to_thread(self._api.call, method, path, body)

    async def until(self, done: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
        deadline, status = monotonic() + PATIENCE, None
        while monotonic() < deadline:
            with suppress(OSError, HTTPException):  # while the server starts
                if done(status := await self.call("GET")):
                    return status
            await asyncio.sleep(0.01)
        log = (self.folder / "server.log").read_text()[-1000:]
        raise StudyError(f"the server did not recover. Its last status was {status}, and its log ends: {log}")

    async def samples(self, count: int) -> None:
        """Wait for that many heartbeats."""
        end = self.beats + count
        await self.until(lambda _: self.beats >= end)

    def _witness(self, write: Write) -> None:
        self.record.append(write)
        self.beats += write.tag == HEARTBEAT
