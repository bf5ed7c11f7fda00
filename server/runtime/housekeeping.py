"""What is done for a loop beside its samples: its spool's alarms, retention, summaries and certificates."""

import asyncio
from contextlib import suppress
from itertools import count
from zlib import crc32

from sqlalchemy.exc import SQLAlchemyError

from server.runtime.loop import Loop

ROUND = 1.0  # seconds
PRUNE_EVERY, SUMMARISE_EVERY, WARN_EVERY = 60, 300, 86_400  # rounds


async def keep_house(loop: Loop, alone: asyncio.Lock) -> None:
    """The loops' work on the log is spread out, and done `alone`, or together they would make each other late."""
    own_round = crc32(loop.name.encode()) % SUMMARISE_EVERY
    problem, dropped, backlog, unsummarised = None, 0, False, False
    for number in count():
        recorder = loop.recorder
        if recorder.problem and not problem:
            loop.report("database", f"the log waits in the spool: {recorder.problem}", "error")
        elif problem and not recorder.problem:
            lost = f"; {recorder.dropped - dropped} records did not fit the spool" if recorder.dropped > dropped else ""
            loop.report("database", f"the database takes the log again{lost}", "warning" if lost else "info")
            dropped = recorder.dropped
        problem = recorder.problem
        if number % WARN_EVERY == 0:
            for warning in loop.credentials.warnings():
                loop.report("certificate", warning, "warning")
        if loop.config.keep_samples is not None and not problem and (backlog or number % PRUNE_EVERY == 0):
            with suppress(SQLAlchemyError):
                async with alone:
                    backlog = await asyncio.to_thread(loop.history.prune, loop.time - loop.config.keep_samples)
        if not problem and (unsummarised or number % SUMMARISE_EVERY == own_round):
            with suppress(SQLAlchemyError):
                async with alone:
                    unsummarised = await asyncio.to_thread(loop.history.trends(loop.config.sample_time).catch_up)
        await asyncio.sleep(ROUND)
