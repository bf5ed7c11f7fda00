"""A server that runs all of its loops, and goes on controlling while the database is away."""

import asyncio
from collections.abc import Collection
from contextlib import suppress

from db.claim import claims
from db.engine import DatabaseError
from server.errors import Conflict
from server.site.host import Host
from server.site.keeper import TAKEN

ROUND = 1.0  # seconds


class Alone:
    def __init__(self, host: Host) -> None:
        self._host, self._claims = host, claims(host.engine)
        self._changing = asyncio.Lock()
        self._leaving: set[str] = set()  # their locks last until their plants are handed back

    async def add(self, names: Collection[str]) -> None:
        async with self._changing:
            held, opened = await asyncio.to_thread(self._claims.hold, [*self._wanted(), *names]), []
            for name in set(names) - held:
                raise Conflict(TAKEN, f"loops.{name}")
            try:
                for name in names:
                    opened.append(await asyncio.to_thread(self._host.open, name))
            except BaseException:
                for loop in opened:
                    loop.recorder.close()
                raise
            for loop in opened:
                self._host.start(loop)

    async def remove(self, names: Collection[str]) -> None:
        self._leaving |= set(names)
        await asyncio.gather(*(self._host.stop(name) for name in names if name in self._host.loops))
        self._leaving -= set(names)

    async def keep(self) -> None:
        while True:
            await asyncio.sleep(ROUND)
            with suppress(DatabaseError):  # nobody can take a loop while the database is away, so control goes on
                async with self._changing:
                    wanted = self._wanted()
                    for name in (wanted - await asyncio.to_thread(self._claims.hold, wanted)) & self._host.loops.keys():
                        self._host.loops[name].give_up(
                            "another server has taken this loop; restart this one once that has stopped"
                        )

    async def stop(self) -> None:
        await self.remove(list(self._host.loops))

    async def close(self) -> None:
        await self.stop()
        self._claims.release()

    def address_of(self, loop: str) -> str | None:
        return None

    def _wanted(self) -> set[str]:
        return {name for name, loop in self._host.loops.items() if not loop.superseded} | self._leaving
