"""Reading the configuration anew, and starting, restarting or stopping only the loops that changed."""

import asyncio
from dataclasses import dataclass, replace

from server.config.load import Site
from server.errors import Conflict
from server.site.host import Host
from server.site.keeper import Keeper
from server.startup import Prepared, prepare


@dataclass(frozen=True)
class Reloaded:
    added: list[str]
    restarted: list[str]
    removed: list[str]
    needs_restart: list[str]  # the keys of `[server]` that changed, and are not yet in force


class Reloader:
    def __init__(self, host: Host, keeper: Keeper) -> None:
        self._host, self._keeper, self._reloading = host, keeper, asyncio.Lock()

    async def reload(self, force: bool) -> Reloaded:
        """The file is checked whole first. Without `force`, no loop that moves its plant is touched."""
        async with self._reloading:
            host = self._host
            old = host.site
            site = await asyncio.to_thread(old.read_again)
            waiting = [key for key, value in site.config.server if value != getattr(old.config.server, key)]
            site = replace(site, config=site.config.model_copy(update={"server": old.config.server}))
            prepared = await asyncio.to_thread(prepare, site)
            before, after = _contents(old, host.prepared), _contents(site, prepared)
            added, removed = (
                [name for name in after if name not in before],
                [name for name in before if name not in after],
            )
            restarted = [name for name in after if name in before and after[name] != before[name]]
            for name in () if force else restarted + removed:
                if name in host.loops and host.loops[name].moving:
                    raise Conflict(
                        "has changed, but is moving its plant; switch it to monitor, or send force", f"loops.{name}"
                    )
            await asyncio.to_thread(lambda: host.engine.connect().close())  # what is stopped must be able to start
            await self._keeper.remove(restarted + removed)
            host.site, host.prepared = site, prepared
            try:
                await self._keeper.add(restarted + added)
            except BaseException:  # they then count as new at the next try
                kept = {name: loop for name, loop in site.config.loops.items() if name not in restarted + added}
                host.site = replace(site, config=site.config.model_copy(update={"loops": kept}))
                raise
            return Reloaded(added, restarted, removed, waiting)


def _contents(site: Site, prepared: Prepared) -> dict[str, object]:
    return {
        name: (loop, (source := prepared.models[name]) and source.digest, prepared.credentials[name].identity)
        for name, loop in site.config.loops.items()
    }
