"""Running until Ctrl-C or SIGTERM, and then stopping in order."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any


def run_until_stopped(main: Coroutine[Any, Any, None]) -> None:
    """The first signal cancels `main`, whose clean-up then runs. A second one is not caught."""

    async def guarded() -> None:
        task, loop = asyncio.ensure_future(main), asyncio.get_running_loop()

        def stop(number: int, _: object) -> None:
            signal.signal(number, signal.SIG_DFL)
            if not task.cancelling():
                loop.call_soon_threadsafe(task.cancel)

        # Not add_signal_handler, which Windows lacks.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(guarded())


async def forever() -> None:
    while True:  # noqa: ASYNC110  (Python handles a signal only when the main thread wakes)
        await asyncio.sleep(0.2)
