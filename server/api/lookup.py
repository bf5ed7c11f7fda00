"""From a request's path to its loop."""

from typing import Annotated

from fastapi import Depends, Path, Request

from server.config.fields import unknown
from server.errors import Missing
from server.runtime.loop import Loop


async def find_loop(loop: str, request: Request) -> Loop:
    loops: dict[str, Loop] = request.app.state.loops
    if loop not in loops:
        raise Missing(unknown("loop", loop, loops), "loop")
    return loops[loop]


NamedLoop = Annotated[Loop, Depends(find_loop)]
Id = Annotated[int, Path(ge=0, lt=2**31)]
