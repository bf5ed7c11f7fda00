"""Telling the operator when an output's limits cannot be kept, once for each spell."""

from controllers.controller import Decision
from server.runtime.loop import Loop

CLEAR = 20  # samples without a violation in the plan, after which a spell is over


class Concessions:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        loop.conceded = {}

    def note(self, decision: Decision | None) -> None:
        loop = self._loop
        flags = [] if decision is None or decision.conceded is None else decision.conceded.tolist()
        for name, conceded in zip(loop.config.cv, flags or [False] * len(loop.config.cv), strict=True):
            if conceded:
                if name not in loop.conceded:
                    message = f"no move keeps {name} within its limits, so the plan breaks them as little as it can"
                    loop.report("limit", message, "warning", variable=name)
                loop.conceded[name] = loop.number
            elif name in loop.conceded and loop.mode != "auto":
                del loop.conceded[name]
            elif loop.number - loop.conceded.get(name, loop.number) >= CLEAR:
                del loop.conceded[name]
                loop.report("limit", f"{name} can be kept within its limits again", variable=name)
