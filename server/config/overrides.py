"""Settings given on the command line, as KEY=VALUE."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from server.config.fields import printable
from server.errors import Invalid


def split(text: str) -> list[str]:
    """`a=1, b.c=[2, 3]` as two settings."""
    return re.split(r""",\s*(?=[\w."' -]+=)""", text)


def overridden(document: dict[str, Any], settings: Iterable[str]) -> dict[str, Any]:
    """The key is dotted as in TOML. So is the value written, but text needs no quotes."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        try:
            nested = tomllib.loads(f"{key} = 0") if equals and "\n" not in setting else None
        except tomllib.TOMLDecodeError:
            nested = None
        if not nested:
            raise Invalid(f"{printable(setting)!r} is not KEY=VALUE, such as cv.CA.tau_r=50s")
        value: Any = text.strip()
        with suppress(tomllib.TOMLDecodeError):
            value = tomllib.loads(f"value = {text}")["value"]
        document = _with(document, nested, value)
    return document


def _with(table: Any, nested: Any, value: Any) -> Any:
    if not isinstance(nested, dict):
        return value
    table = table if isinstance(table, dict) else {}
    ((key, rest),) = nested.items()
    return table | {key: _with(table.get(key), rest, value)}
