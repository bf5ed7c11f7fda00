"""The limit and write stages: everything that is sent to a plant."""

from server.link.errors import LinkError
from server.link.session import Session
from server.link.values import nearest
from server.runtime.loop import Loop
from server.runtime.pacing import HEARTBEAT
from server.runtime.stages.limit import UnsafeMove, limit, window
from server.runtime.stages.readings import ACTIVE, Readings


class Writer:
    def __init__(self, loop: Loop, session: Session) -> None:
        self._loop, self._session = loop, session
        self._active: bool | None = None  # what the plant was last told

    def limit(self, wanted: dict[str, float], readings: Readings) -> dict[str, float]:
        """The values to write: all of them, or none."""
        moves = {}
        for name, value in wanted.items():
            mv, readback, kind = self._loop.config.mv[name], readings.values[name], self._session.tags[_key(name)].kind
            if not mv.enabled or name in readings.manual:
                continue
            low, high = readings.room(name)
            try:
                move = nearest(kind, limit(mv, readback, min(max(value, low), high)), *window(mv, readback))
                if move is None:
                    raise UnsafeMove(f"is a {kind.name}, which has no value within its limits and max_move")
            except UnsafeMove as error:
                self._loop.stop_moving(f"{name} {error}")
                return {}
            moves[name] = move
        return moves

    async def write(self, active: bool, moves: dict[str, float]) -> bool:
        """The active flag, then the moves. Returns whether the plant took them all."""
        # A flag that is already up is only confirmed, and needs no request of its own.
        rides = bool(moves and active and self._active and ACTIVE in self._session.tags and not self._loop.superseded)
        if not rides:
            await self._write_active(active)
        flag: dict[str, float] = {ACTIVE: True} if rides else {}
        refused = await self._session.write(flag | {_key(name): value for name, value in moves.items()})
        if ACTIVE in refused:
            raise LinkError(f"{ACTIVE}: the plant refused the write ({refused[ACTIVE]})")
        if refused:
            listed = ", ".join(f"{key} ({status})" for key, status in refused.items())
            self._loop.stop_moving(f"the plant refused {listed}")
        return not refused

    async def beat(self, value: float) -> None:
        await self._handshake(HEARTBEAT, value)

    async def hand_back(self) -> None:
        """Tell the plant at once, and not at the next sample, that it is no longer being moved."""
        if self._active is not False and not self._loop.moving:
            await self._write_active(False)

    async def _write_active(self, active: bool) -> None:
        await self._handshake(ACTIVE, active)
        self._active = active

    async def _handshake(self, key: str, value: float) -> None:
        if key in self._session.tags and not self._loop.superseded:
            for status in (await self._session.write({key: value})).values():
                raise LinkError(f"{key}: the plant refused the write ({status})")


def _key(mv: str) -> str:
    return f"mv.{mv}.node"
