"""A loop's task: it keeps the link up and the samples coming."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from server.link.connection import connect
from server.link.errors import LinkError
from server.link.session import Session
from server.runtime.cycle import Cycle
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics
from server.runtime.pacing import Clock, Pace, Tick, Trigger
from server.runtime.stages.writer import Writer

FIRST_RETRY, SLOWEST_RETRY = 0.1, 1.0  # seconds

log = logging.getLogger(__name__)


class Runner:
    def __init__(self, loop: Loop, metrics: Metrics) -> None:
        self._loop, self._metrics = loop, metrics
        self._executor = ThreadPoolExecutor(1, f"decide-{loop.name}")  # its own, so no other loop can delay it
        self._stopping = False
        self._retry = FIRST_RETRY
        metrics.declare(loop.name)
        metrics.connected.labels(loop.name).set_function(lambda: loop.session is not None)
        metrics.spool_bytes.labels(loop.name).set_function(lambda: loop.recorder.spool.size)
        metrics.dropped.labels(loop.name).set_function(lambda: loop.recorder.dropped)
        metrics.mismatch_alarm.labels(loop.name).set_function(lambda: loop.watch.mismatched)
        metrics.auto.labels(loop.name).set_function(lambda: loop.mode == "auto")

    def stop(self) -> None:
        """Finish the sample in hand, give the plant back, and let `run` return."""
        self._stopping = True
        self._loop.changed.set()

    async def run(self) -> None:
        loop = self._loop
        while not self._stopping:
            if loop.mode == "off":
                await self._pause(None)
                continue
            try:
                async with connect(loop.config.endpoint, loop.credentials, loop.config.timeout) as session:
                    await self._serve(session)
            except LinkError as error:
                await self._lost(str(error))
            except Exception as error:  # a fault here must leave the plant to its PLC, and spare the other loops
                log.exception("%s: unexpected error", loop.name)
                await self._lost(f"internal error: {error!r}")
        self._executor.shutdown()

    async def _serve(self, session: Session) -> None:
        loop, config = self._loop, self._loop.config
        await session.bind(config.read_nodes, config.written_nodes)
        pace: Pace = (Trigger if config.handshake.trigger else Clock)(session, config.sample_time)
        writer = Writer(loop, session)
        cycle = Cycle(loop, session, writer, self._executor, self._metrics)
        if loop.mode == "off":
            return
        await writer.hand_back()  # a crash may have left the flag on
        loop.session = session
        try:
            while not self._stopping and loop.mode != "off":  # type: ignore[comparison-overlap]
                due = await pace.poll(loop.time)
                if not isinstance(due, Tick):
                    await self._pause(due)
                elif not await cycle.sample(due):
                    pace.repeat()
                elif loop.link_problem:
                    self._proven()
                await writer.hand_back()
            loop.stop_moving("the server is stopping", level="info")
            await writer.hand_back()
        except LinkError as error:
            # Now, because closing a dead session takes a while.
            loop.stop_moving(f"the link failed: {error}", may_resume=True)
            raise
        finally:
            loop.session = None

    def _proven(self) -> None:
        """A link counts as back once it has carried a whole sample."""
        self._loop.link_problem, self._retry = None, FIRST_RETRY
        self._loop.report("link", f"connected to {self._loop.config.endpoint}")

    async def _lost(self, problem: str) -> None:
        loop = self._loop
        loop.stop_moving(f"the link failed: {problem}")  # after an internal error, which `_serve` does not catch
        if problem != loop.link_problem:
            loop.report("link", f"no link to {loop.config.endpoint}: {problem}", "error")
        loop.link_problem = problem
        await self._pause(self._retry)
        self._retry = min(2 * self._retry, SLOWEST_RETRY)

    async def _pause(self, seconds: float | None) -> None:
        """Wait, but not past a command."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._loop.changed.wait()
        self._loop.changed.clear()
