"""The live event stream, and who is watching it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from time import monotonic
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse
from pydantic_core import to_json

from server.api import views
from server.api.lookup import find_loop
from server.runtime.loop import Loop

TICK = 0.25  # seconds
OVERVIEW_TICKS = 2

router = APIRouter(tags=["records"])


class Broadcast:
    """A loop's state is put into words once a tick, however many are watching."""

    def __init__(self, loops: Mapping[str, Loop]) -> None:
        self._loops = loops
        self._made: dict[tuple[str, str], tuple[float, bytes]] = {}
        self.closing = False

    async def messages(self, loop: Loop | None, ticks: int | None) -> AsyncIterator[bytes]:
        sample, events = (loop.number, loop.feed.event_count) if loop else (0, 0)
        while not self.closing and ticks != 0:
            if loop is None:
                yield self._shared("loops", "", lambda: [views.status(each) for each in self._loops.values()])
            else:
                feed, parts = loop.feed, []
                new = min(feed.event_count - events, len(feed.events))
                parts += [_message("event", views.event(None, feed.events[index])) for index in range(-new, 0)]
                if samples := [views.sample(record) for record in feed.samples if record.number > sample]:
                    parts += [_message("samples", samples), _message("prediction", views.prediction(loop))]
                sample, events = feed.samples[-1].number if feed.samples else sample, feed.event_count
                yield b"".join(parts) + self._shared("status", loop.name, lambda: views.status(loop))
            ticks = ticks and ticks - 1
            await asyncio.sleep(TICK * (1 if loop else OVERVIEW_TICKS) * (ticks != 0))

    def _shared(self, kind: str, name: str, content: Callable[[], Any]) -> bytes:
        made, message = self._made.get((kind, name), (-TICK, b""))
        if monotonic() - made > 0.8 * TICK:
            message = _message(kind, content())
            self._made[kind, name] = monotonic(), message
        return message


def _message(kind: str, content: Any) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (kind.encode(), to_json(content, inf_nan_mode="null"))


@router.get("/stream", response_class=StreamingResponse)
async def get_stream(
    request: Request, loop: str | None = None, ticks: Annotated[int | None, Query(ge=1)] = None
) -> StreamingResponse:
    """Server-sent events: `loops`, or with a loop its `status`, `samples`, `prediction` and each `event`."""
    messages = request.app.state.broadcast.messages(None if loop is None else await find_loop(loop, request), ticks)
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(messages, media_type="text/event-stream", headers=headers)
