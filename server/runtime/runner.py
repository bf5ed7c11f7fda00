"""A loop's task: it keeps the link up and the samples coming."""

import asyncio
import logging
from contextlib import suppress

from server.link.errors import Fenced, LinkError
from server.link.pool import Pool
from server.link.session import Session
from server.runtime.cycle import Cycle
from server.runtime.decider import Decider
from server.runtime.loop import Loop
from server.runtime.metrics import Metrics
from server.runtime.pacing import Clock, Pace, Tick, Trigger
from server.runtime.stages.readings import ACTIVE
from server.runtime.stages.writer import Writer

FIRST_RETRY, SLOWEST_RETRY = 0.1, 1.0  # seconds

log = logging.getLogger(__name__)


class Runner:
    def __init__(self, loop: Loop, metrics: Metrics, pool: Pool, phase: float) -> None:
        """`phase` is the seconds from connecting to the first sample on the clock."""
        self._loop, self._metrics, self._pool, self._phase = loop, metrics, pool, phase
        self._decider = Decider(loop.name)
        self._stopping, self._hands_back = False, True
        self._retry = FIRST_RETRY
        metrics.declare(loop.name)
        metrics.connected.labels(loop.name).set_function(lambda: loop.session is not None)
        metrics.spool_bytes.labels(loop.name).set_function(lambda: loop.recorder.spool.size)
        metrics.dropped.labels(loop.name).set_function(lambda: loop.recorder.dropped)
        metrics.mismatch_alarm.labels(loop.name).set_function(lambda: loop.watch.mismatched)
        metrics.auto.labels(loop.name).set_function(lambda: loop.mode == "auto")

    def stop(self, hand_back: bool) -> None:
        """Finish the sample in hand, give the plant back if asked to, and let `run` return."""
        self._stopping, self._hands_back = True, hand_back
        self._loop.changed.set()

    async def run(self) -> None:
        loop = self._loop
        while not self._stopping:
            if loop.mode == "off" or not loop.may_write():
                await self._pause(None)
                continue
            try:
                config, credentials = loop.config, loop.credentials
                async with self._pool.session(
                    config.endpoint, credentials, config.timeout, credentials.identity
                ) as session:
                    await self._serve(session)
            except Fenced:
                continue
            except LinkError as error:
                await self._lost(str(error))
            except Exception as error:  # a fault here must leave the plant to its PLC, and spare the other loops
                log.exception("%s: unexpected error", loop.name)
                await self._lost(f"internal error: {error!r}")
        self._decider.close()

    async def _serve(self, session: Session) -> None:
        loop, config = self._loop, self._loop.config
        await session.bind(config.read_nodes, config.written_nodes)
        session.may_write, every = loop.may_write, config.sample_time
        pace: Pace = Trigger(session, every) if config.handshake.trigger else Clock(session, every, self._phase)
        writer = Writer(loop, session)
        cycle = Cycle(loop, session, writer, self._decider, self._metrics)
        if loop.mode == "off":
            return
        if loop.inherited is None:
            await writer.hand_back()  # a crash may have left the flag on
        elif ACTIVE in session.tags and not (await session.read([ACTIVE]))[ACTIVE].value:
            loop.resumption, loop.inherited, loop.mode_reason = (
                None,
                None,
                "the plant was taken back during a change of server",
            )
            loop.report("mode", f"left auto: {loop.mode_reason}", "error", old="auto", new="monitor")
        loop.session = session
        try:
            while not self._stopping and loop.mode != "off":  # type: ignore[comparison-overlap]
                due = await pace.poll(loop.time)
                if not loop.may_write():
                    raise Fenced
                if not isinstance(due, Tick):
                    await self._pause(due)
                elif not await cycle.sample(due):
                    pace.repeat()
                elif loop.link_problem:
                    self._proven()
                if loop.inherited is None or loop.resumption is None:
                    await writer.hand_back()
            if self._hands_back:
                loop.resumption = None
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
