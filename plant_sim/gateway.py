"""What lies between a client's requests and a PLC's tags: its rules, and its record of every write."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from hmac import compare_digest
from itertools import count
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

MOST_READ, MOST_WRITTEN = 3, 1  # nodes in a request, in strict mode
USER = "modmpc"


@dataclass(frozen=True)
class Write:
    time: float  # monotonic
    tag: str | None  # None for a node that is not one of the PLC's tags
    value: Any
    before: Any
    accepted: bool
    session: int = 0  # counted in the order in which they were opened


class Gateway:
    """asyncua's server takes almost anything. In strict mode this refuses what a fussy PLC refuses."""

    def __init__(
        self,
        server: Server,
        names: dict[ua.NodeId, str],
        strict: bool,
        refuses: Callable[[str], bool],
        written: Callable[[Write], None],
    ) -> None:
        self._server, self._names, self._strict = server, names, strict
        self._refuses, self._written = refuses, written
        service = server.iserver.attribute_service
        self._plain_read, self._plain_write = service.read, service.write
        service.read, service.write = self._read, self._write

    async def announce_limits(self) -> None:
        for name, most in (("Read", MOST_READ), ("Write", MOST_WRITTEN)):
            node = ua.NodeId(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{name}"))
            await self._server.write_attribute_value(node, ua.DataValue(ua.Variant(most, ua.VariantType.UInt32)))

    def _read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        if self._strict and len(request.NodesToRead) > MOST_READ:
            raise ua.utils.ServiceError(ua.StatusCodes.BadTooManyOperations)
        no_range = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
        answers = zip(request.NodesToRead, self._plain_read(request), strict=True)
        return [no_range if self._strict and item.IndexRange else answer for item, answer in answers]

    async def _write(self, request: ua.WriteParameters, user: User) -> list[ua.StatusCode]:
        if user.role == UserRole.Admin:  # the server's own
            return await self._plain_write(request, user)
        if self._strict and len(request.NodesToWrite) > MOST_WRITTEN:
            raise ua.utils.ServiceError(ua.StatusCodes.BadTooManyOperations)
        statuses = []
        for item in request.NodesToWrite:
            name, data = self._names.get(item.NodeId), item.Value
            before = self._server.read_attribute_value(item.NodeId).Value
            if self._strict and (data.SourceTimestamp or data.ServerTimestamp or item.IndexRange):
                status = ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)
            elif name is not None and self._refuses(name):
                status = ua.StatusCode(ua.StatusCodes.BadNotWritable)
            else:
                (status,) = await self._plain_write(ua.WriteParameters([item]), user)
            values = (variant and variant.Value for variant in (data.Value, before))
            self._written(Write(time.monotonic(), name, next(values), next(values), status.is_good(), int(user.name)))
            statuses.append(status)
        return statuses


class OneUser:
    """With a password, only `USER` gets in. Nobody gets the rights to add or delete nodes."""

    def __init__(self, password: str | None) -> None:
        self._password, self._sessions = password, count(1)

    def get_user(
        self, _: object, username: str | None = None, password: str | None = None, certificate: object = None
    ) -> User | None:
        if self._password is None or (
            username == USER and compare_digest((password or "").encode(), self._password.encode())
        ):
            return User(role=UserRole.User, name=str(next(self._sessions)))
        return None
