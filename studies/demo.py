"""The whole story on a simulated plant, told through OPC UA and REST as a user would tell it."""

import asyncio
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from plant_sim.catalogue import PROCESSES
from plant_sim.plc import PACE, WANDER, Plc, PlcSettings, running
from server.config.fields import parse
from server.config.load import Site
from server.config.schema import Config
from server.service import serving
from studies.client import Api
from studies.examples import example
from studies.results import Progress, StudyError

WATCHABLE = 0.5  # seconds a sample
SETTLING = 30  # samples between the test and `auto`
HEADER_EVERY = 30  # lines
STEPS = (("5 h", 7.6), ("45 h", 6.8), ("85 h", 8.0))  # set-points of CA


class Demo:
    def __init__(self, name: str, say: Progress, progress: Progress) -> None:
        self._name, self._say, self._progress = name, say, progress

    async def run(self, folder: Path, port: int, plant_port: int, samples: int | None) -> None:
        process = PROCESSES[self._name]
        async with running(process, PlcSettings(port=plant_port, pace=WATCHABLE, noise=1.0)) as plc:
            document = tomllib.loads(example(f"{self._name}.toml"))
            document["server"] |= {"port": port, "database": "sqlite:///modmpc.db"}
            ((loop, settings),) = document["loops"].items()
            settings["endpoint"] = plc.endpoint
            async with serving(Site(parse(Config, document), folder)) as address:
                self._api = Api(address, loop)
                self._say(f"{process.description} runs on {plc.endpoint}")
                self._say(f"The server is at {self._api.url}, with the API's pages at {address}/docs")
                status = await self._until(lambda status: status["time"] is not None)
                if status["model"] is None:
                    await self._test(plc)
                    await self._fit()
                else:
                    self._say(f"Model {status['model']} is already in the database, so the test is skipped.")
                await self._control(plc, samples)

    async def _test(self, plc: Plc) -> None:
        test = await self._call("POST", "/experiments", json.loads(example(f"{self._name}-test.json")))
        self._say(f"\n1. A zippered multisine test of {test['length']} samples, at full speed")
        await plc.set(WANDER, 1)
        await plc.set(PACE, 0)

        def over(status: dict[str, Any]) -> bool:
            if live := status["experiment"]:
                self._progress(f"   {live['played']} of {live['length']}   {_values(status)}")
            return live is None

        end = (await self._until(over))["sample"]
        await plc.set(WANDER, 0)
        test = await self._call("GET", f"/experiments/{test['id']}")
        if test["state"] != "finished":
            raise StudyError(f"the test was {test['state']}: {test['reason']}")
        await self._until(lambda status: status["sample"] >= end + SETTLING)
        await plc.set(PACE, WATCHABLE)

    async def _fit(self) -> None:
        self._progress("")
        self._say("2. Fitting a model from the database, while the loop runs on")
        fitting = asyncio.create_task(self._call("POST", "/models", {"activate": True}))
        try:
            while not (await asyncio.wait([fitting], timeout=0.5))[0]:
                self._progress(f"   {(await self._call('GET'))['fitting'] or ''}")
        finally:
            fitting.cancel()
        model = fitting.result()
        self._progress("")
        for name, fit in model["fit"].items():
            linear = model["linear"]["fit"][name]
            self._say(f"   {name}: {fit:.0f} % fit on held-back data, where a linear model has {linear:.0f} %")

    async def _control(self, plc: Plc, samples: int | None) -> None:
        await self._call("DELETE", "/schedule")
        await self._call("PUT", "/setpoints", {"CA": 8.57, "T": 311.3})
        first = (await self._call("PUT", "/mode", {"mode": "auto"}))["sample"]
        await self._call("POST", "/schedule", [{"in": delay, "setpoints": {"CA": value}} for delay, value in STEPS])
        self._say("3. In auto, with three set-point steps scheduled. Ctrl-C ends it. In another terminal, try:\n")
        self._say(
            f"""   curl -X PUT {self._api.url}/setpoints -H 'Content-Type: application/json' -d '{{"CA": 7.5}}'"""
        )
        await plc.set(PACE, WATCHABLE if samples is None else 0)
        cursor, in_auto = first, 0
        while True:
            status = await self._call("GET")
            for sample in (await self._call("GET", f"/history?cursor={cursor}"))["items"]:
                cursor = sample["sample"]
                self._print(status, sample, cursor - first)
                in_auto += sample["mode"] == "auto"
                if in_auto == samples:
                    return
            if samples is not None and status["mode_reason"]:
                raise StudyError(f"the loop left auto: {status['mode_reason']}")
            await asyncio.sleep(0.05)

    def _print(self, status: dict[str, Any], sample: dict[str, Any], hour: int) -> None:
        cells: dict[str, float | None] = {}
        for name in status["cv"]:
            cells |= {name: sample["values"][name], f"{name} set": sample["setpoint"].get(name)}
        cells |= {name: sample["values"][name] for name in (*status["mv"], *status["dv"])}
        cells |= {"trust": sample.get("trust"), "ms": sample.get("compute_ms")}
        if hour % HEADER_EVERY == 1:
            self._say("\n hour    mode" + "".join(f"{name:>7} " for name in cells))
        numbers = "".join(" " * 8 if value is None else f"{value:7.2f} " for value in cells.values())
        self._say(f"{hour:5} {sample['mode']:>7}{numbers}")

    async def _call(self, method: str, path: str = "", body: object = None) -> Any:
        return await asyncio.to_thread(self._api.call, method, path, body)

    async def _until(self, done: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
        while not done(status := await self._call("GET")):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        return status


def _values(status: dict[str, Any]) -> str:
    variables = status["cv"] | status["mv"]
    return "  ".join(f"{name} {variable['value'] or 0:.2f}" for name, variable in variables.items())
