"""Reading and writing a plant's tags."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from asyncua import Client, ua

from server.link.address import Address
from server.link.errors import Fenced, LinkError, translated
from server.link.values import RANGES, Kind, Reading, variant

T = TypeVar("T")
Attribute = ua.AttributeIds


@dataclass(frozen=True)
class Tag:
    node: ua.NodeId
    element: int | None
    kind: ua.VariantType
    writable: bool
    reading: Reading  # when it was found
    whole_array_only: bool  # the server ignores index ranges, so a write would replace the whole array


class Session:
    """Once bound, tags go by their key in the configuration."""

    def __init__(self, client: Client, namespaces: list[str], most_read: int, most_written: int) -> None:
        self.client, self.namespaces = client, namespaces  # their order may change whenever a PLC restarts
        self._most_read, self._most_written = most_read, most_written
        self.tags: dict[str, Tag] = {}
        self.may_write: Callable[[], bool] = lambda: True

    async def for_another(self, is_old: bool) -> "Session":
        """The same connection, for tags of its own. A download may have changed the namespaces of an old one."""
        with translated():
            namespaces = await self.client.get_namespace_array() if is_old else self.namespaces
        return Session(self.client, namespaces, self._most_read, self._most_written)

    async def find(self, addresses: Sequence[Address]) -> list[Tag | str]:
        """Each one's tag, or why it is none that holds a number."""
        found: dict[int, Tag | str] = {}
        nodes = {}
        for index, address in enumerate(addresses):
            try:
                nodes[index] = address.resolve(self.namespaces)
            except LookupError as error:
                found[index] = str(error)
        whole = [(node, None) for node in nodes.values()]
        attributes = [
            await self._read(whole, kind) for kind in (Attribute.DataType, Attribute.UserAccessLevel, Attribute.Value)
        ]
        for (index, node), declared, access, value in zip(nodes.items(), *attributes, strict=True):
            element = addresses[index].element
            part = value if element is None else (await self._read([(node, element)], Attribute.Value))[0]
            found[index] = _tag(node, element, declared, access, value, part)
        return [found[index] for index in range(len(addresses))]

    async def bind(self, read: Mapping[str, str], written: Mapping[str, str]) -> None:
        nodes = {**written, **read}
        for key, tag in zip(nodes, await self.find([Address.parse(text) for text in nodes.values()]), strict=True):
            if isinstance(tag, str):
                raise LinkError(f"{key}: {nodes[key]}: {tag}")
            if key in written and tag.whole_array_only:
                raise LinkError(f"{key}: the plant ignores index ranges, so a write would replace the whole array")
            # Two spellings of one node, by URI and by index, get past the configuration's own check.
            for other, known in self.tags.items():
                twins = other in written and (known.node, known.element) == (tag.node, tag.element)
                if twins and other != key.removesuffix("readback") + "node":
                    raise LinkError(f"{key}: is the node that {other} writes")
            self.tags[key] = tag

    async def read(self, keys: Sequence[str]) -> dict[str, Reading]:
        tags = [self.tags[key] for key in keys]
        values = await self._read([(tag.node, tag.element) for tag in tags], Attribute.Value)
        return {key: Reading.of(value, tag.element) for key, tag, value in zip(keys, tags, values, strict=True)}

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        """Returns the status of each value that the plant refused. After `LinkError`, any may have landed."""
        items = []
        for key, value in values.items():
            tag = self.tags[key]
            try:
                # The value alone: many PLCs refuse a write that carries a status or a timestamp.
                data = ua.DataValue(variant(tag.kind, value, tag.element is not None), StatusCode=None)
            except ValueError as error:
                raise LinkError(f"{key}: {error}") from None
            items.append(ua.WriteValue(tag.node, Attribute.Value, _range(tag.element), data))
        results = []
        with translated():
            for part in _parts(items, self._most_written):
                if not self.may_write():  # as late as it can be
                    raise Fenced
                results += await self.client.uaclient.write(ua.WriteParameters(NodesToWrite=part))
            return {key: status.name for key, status in zip(values, results, strict=True) if not status.is_good()}

    async def _read(self, places: Sequence[tuple[ua.NodeId, int | None]], attribute: int) -> list[ua.DataValue]:
        items = [ua.ReadValueId(node, attribute, _range(element)) for node, element in places]
        results = []
        with translated():
            for part in _parts(items, self._most_read):
                request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=part)
                results += await self.client.uaclient.read(request)
        if len(results) != len(items):
            raise LinkError(f"the plant answered for {len(results)} of {len(items)} tags")
        return results


def _tag(
    node: ua.NodeId,
    element: int | None,
    declared: ua.DataValue,
    access: ua.DataValue,
    whole: ua.DataValue,
    part: ua.DataValue,
) -> Tag | str:
    if declared.StatusCode is not None and not declared.StatusCode.is_good():
        return f"the plant has no such variable ({declared.StatusCode.name})"
    named, value = _content(declared), _content(whole)
    # An abstract or derived type, such as Number, is that of the present value.
    built_in = isinstance(named, ua.NodeId) and named.NamespaceIndex == 0 and named.Identifier in range(1, 22)
    kind = Kind(named.Identifier) if built_in else whole.Value.VariantType if whole.Value else Kind.Null
    if kind not in RANGES:
        return f"it holds a {kind.name}, not a number"
    if element is None and isinstance(value, list):
        return f"it is an array of {len(value)}; put element=0; before the node id to choose one"
    if element is not None and value is not None and not (isinstance(value, list) and element < len(value)):
        return f"it has no element {element}"
    writable = bool(int(Reading.of(access).value or 0) & 2)
    ignored = element is not None and isinstance(_content(part), list) and len(_content(part)) > 1
    return Tag(node, element, kind, writable, Reading.of(part, element), ignored)


def _content(data: ua.DataValue) -> ua.Variant:
    return None if data.Value is None else data.Value.Value


def _range(element: int | None) -> str | None:
    return None if element is None else str(element)


def _parts(items: list[T], most: int) -> list[list[T]]:
    """Split at the server's operation limit, where 0 is none."""
    size = most or len(items) or 1
    return [items[start : start + size] for start in range(0, len(items), size)]
