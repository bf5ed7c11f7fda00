"""One OPC UA session with a plant. A lost session is never reused: make a new one."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

from asyncua import Client, ua

from server.link.address import Address
from server.link.values import RANGES, Kind, Reading, variant

TIMEOUT = 3.0  # seconds for an answer
SESSION_TIMEOUT = 30.0  # seconds until the PLC frees an abandoned session; PLCs allow few
T = TypeVar("T")

Attribute = ua.AttributeIds
LIMITS = (
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)


class LinkError(Exception):
    """The plant cannot be reached, or its tags are not the configured ones."""


@dataclass(frozen=True)
class Tag:
    node: ua.NodeId
    kind: ua.VariantType


class Session:
    """Reads and writes tags by their key in the configuration."""

    def __init__(self, client: Client, most_read: int, most_written: int) -> None:
        self._client = client
        self._most_read, self._most_written = most_read, most_written
        self.tags: dict[str, Tag] = {}

    async def bind(self, nodes: Mapping[str, str]) -> None:
        """Find each node and its type. Namespace indexes may change whenever a PLC restarts."""
        with _translated():
            namespaces = await self._client.get_namespace_array()
        ids = {}
        for key, text in nodes.items():
            try:
                ids[key] = Address.parse(text).resolve(namespaces)
            except LookupError as error:
                raise LinkError(f"{key}: {error}") from None
        types = await self._read(list(ids.values()), Attribute.DataType)
        values = await self._read(list(ids.values()), Attribute.Value)
        for (key, node), declared, value in zip(ids.items(), types, values, strict=True):
            if declared.StatusCode is not None and not declared.StatusCode.is_good():
                raise LinkError(f"{key}: the plant has no variable {nodes[key]} ({declared.StatusCode.name})")
            kind = _kind(declared, value)
            if kind not in RANGES or (value.Value is not None and isinstance(value.Value.Value, list)):
                raise LinkError(f"{key}: {nodes[key]} does not hold a single number")
            self.tags[key] = Tag(node, kind)

    async def read(self, keys: Sequence[str]) -> dict[str, Reading]:
        values = await self._read([self.tags[key].node for key in keys], Attribute.Value)
        return {key: Reading.of(value) for key, value in zip(keys, values, strict=True)}

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        """Returns the status of each value that the plant refused. After `LinkError`, any may have landed."""
        items = []
        for key, value in values.items():
            tag = self.tags[key]
            try:
                # The value alone: many PLCs refuse a write that carries a status or a timestamp.
                data = ua.DataValue(variant(tag.kind, value), StatusCode=None)
            except ValueError as error:
                raise LinkError(f"{key}: {error}") from None
            items.append(ua.WriteValue(NodeId=tag.node, AttributeId=Attribute.Value, Value=data))
        results = []
        with _translated():
            for part in _parts(items, self._most_written):
                results += await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=part))
            return {key: status.name for key, status in zip(values, results, strict=True) if not status.is_good()}

    async def _read(self, nodes: list[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
        results = []
        with _translated():
            for part in _parts(nodes, self._most_read):
                results += await self._client.uaclient.read_attributes(part, attribute)
        if len(results) != len(nodes):
            raise LinkError(f"the plant answered for {len(results)} of {len(nodes)} tags")
        return results


@asynccontextmanager
async def connect(endpoint: str) -> AsyncIterator[Session]:
    client = Client(endpoint, timeout=TIMEOUT, watchdog_intervall=TIMEOUT)
    client.name = client.description = "modmpc"
    client.session_timeout = int(1000 * SESSION_TIMEOUT)
    try:
        with _translated():
            await client.connect()
            limits = await client.uaclient.read_attributes([ua.NodeId(i) for i in LIMITS], Attribute.Value)
        yield Session(client, *(int(Reading.of(limit).value or 0) for limit in limits))
    finally:
        with suppress(Exception):
            await asyncio.wait_for(client.disconnect(), 1.0)
        with suppress(Exception):
            client.disconnect_socket()


@contextmanager
def _translated() -> Iterator[None]:
    """asyncua reports a failed link by many kinds of exception, plain `Exception` among them."""
    try:
        yield
    except Exception as error:
        silent = isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError)
        raise LinkError("the plant did not answer in time" if silent else str(error) or repr(error)) from error


def _kind(declared: ua.DataValue, value: ua.DataValue) -> ua.VariantType:
    """The declared type, or for an abstract or derived one, such as Number, that of the present value."""
    named = declared.Value.Value if declared.Value else None
    if isinstance(named, ua.NodeId) and named.NamespaceIndex == 0 and named.Identifier in range(1, 22):
        return Kind(named.Identifier)
    return value.Value.VariantType if value.Value else Kind.Null


def _parts(items: list[T], most: int) -> list[list[T]]:
    """Split at the server's operation limit, where 0 is none."""
    size = most or len(items) or 1
    return [items[start : start + size] for start in range(0, len(items), size)]
