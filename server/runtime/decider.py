"""Where a loop decides: in a thread of its own, so that nothing it does there can hold up the other loops for long."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

BRIEF = 0.015  # seconds
RETRY = 10  # samples, after which a loop that was slow is waited for again
T = TypeVar("T")


class Decider:
    """The event loop stands still for a brief decision. Going on beside it would cost both more than that takes,
    in passing Python's lock back and forth, and with dozens of loops at once the server would never catch up.
    """

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, f"decide-{name}")
        self._slow = 0  # decisions in a row that were not done in that time

    async def run(self, job: Callable[[], T]) -> T:
        result = self._thread.submit(job)
        if (self._slow < 3 or self._slow % RETRY == 0) and wait([result], BRIEF).done:
            self._slow = 0
            return result.result()
        self._slow += 1
        return await asyncio.wrap_future(result)

    def close(self) -> None:
        self._thread.shutdown()
