"""The server for the campaign: the usual one, whose solves fail while a file named `FLAG` exists."""

import asyncio
from dataclasses import replace
from pathlib import Path

import numpy as np

from controllers.controller import Decision, Sample
from controllers.registry import CONTROLLERS
from controllers.three_dof import ThreeDofMpc
from server.config.load import load
from server.service import serving

FLAG = "solves-fail"
CONFIG = "plant.toml"


class _Failing(ThreeDofMpc):
    def step(self, sample: Sample) -> Decision:
        """A set-point that overflows makes the real solver fail, by its real path."""
        if Path(FLAG).exists():
            sample = replace(sample, setpoints=np.full((1, len(sample.cv)), 1e308))
        return super().step(sample)


def main() -> None:
    async def serve() -> None:
        async with serving(load(Path(CONFIG))):
            await asyncio.Event().wait()

    CONTROLLERS["3dof"] = lambda *_: _Failing
    asyncio.run(serve())
