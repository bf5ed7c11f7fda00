"""The demo of closed-loop identification: the loop stays in `auto` while its model is replaced."""

import numpy as np

from plant_sim.plc import Plc
from studies.demos.demo import Demo


class RetestDemo(Demo):
    async def _prepare(self, plc: Plc, model: int | None, typed: str | None) -> None:
        if len(await self._call("GET", "/models")) > 1:
            await super()._prepare(plc, model, None)
            return
        self._say(f"\nThe loop goes to auto on the old model {typed}, and stays there throughout.")
        await self._call("PUT", "/mode", {"mode": "auto"})
        before = await self._pulses(plc, "1. Eight set-point pulses with rests, a test")
        await self._fit({"method": "subspace"})
        after = await self._pulses(plc, "3. The same pulses on the new model, a test")
        self._say(f"   That is {after / before:.2f} of the old model's ISE.\n")

    async def _pulses(self, plc: Plc, title: str) -> float:
        test = await self._test(plc, title)
        page = await self._call("GET", f"/history?cursor={test['first_sample']}&limit={test['length']}")
        errors = [[row["values"][name] - wanted for name, wanted in row["reference"].items()] for row in page["items"]]
        ise, health = float(np.sum(np.square(errors))), await self._call("GET", "/health")
        self._progress("")
        self._say(
            f"   Tracking ISE {ise:.0f}. The disturbance estimates correlate {health['correlation']:.2f} with the "
            f"moves, and the mismatch alarm is {'on' if health['mismatch_alarm'] else 'off'}."
        )
        return ise
