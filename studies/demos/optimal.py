"""The demo of an optimal experiment: the parameters are found, and then used in control."""

from plant_sim.plc import Plc
from studies.demos.demo import Demo


class OptimalDemo(Demo):
    async def _prepare(self, plc: Plc, model: int | None, typed: str | None) -> None:
        await self._show(f"\nThe model is {typed}, with wrong first estimates:")
        test = await self._test(plc, "An optimal experiment")
        await self._show(f"It ended after {test['last_sample'] - test['first_sample']} samples, with:")

    async def _show(self, title: str) -> None:
        self._progress("")
        self._say(title)
        for name, each in (await self._call("GET"))["estimates"].items():
            self._say(f"   {name} = {each['value']:.4g} ± {each['high'] - each['value']:.2g} {each['unit']}".rstrip())
