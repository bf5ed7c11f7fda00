"""Kinds of value that the configuration and the API share, and plain words for a wrong one."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from db.times import from_iso
from server.errors import Invalid

UNITS = {
    1e-3: ("ms", "millisecond", "milliseconds"),
    1.0: ("", "s", "sec", "secs", "second", "seconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hr", "hrs", "hour", "hours"),
    86400.0: ("d", "day", "days"),
}
DURATION = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)\s*", re.ASCII)
LONGEST = 100 * 365 * 86400.0
LATEST = 2.5e11  # seconds since 1970, near the end of four-digit years


def seconds(value: object) -> object:
    """A duration with a unit, such as "10 s" or "1.5 h", in seconds. Anything but text passes unchanged."""
    if not isinstance(value, str):
        return value
    if len(value) < 50 and (match := DURATION.fullmatch(" ".join(value.lower().split()))):
        for factor, names in UNITS.items():
            if match[2] in names:
                return float(match[1]) * factor
    raise ValueError(f'{value[:50]!r} is not a duration; write seconds, or text such as "10 s" (ms, s, min, h, d)')


def _moment(value: object) -> float:
    try:
        return from_iso(value if isinstance(value, str) else "")
    except ValueError:
        raise ValueError("not an ISO 8601 time, such as 2026-01-31T08:00:00Z") from None


Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Positive = Annotated[float, Field(gt=0, le=1e15)]
Weight = Annotated[float, Field(ge=0, le=1e4)]
Duration = Annotated[float, Field(ge=0, le=LONGEST), BeforeValidator(seconds, json_schema_input_type=float | str)]
Moment = Annotated[float, Field(ge=0, le=LATEST), BeforeValidator(_moment, json_schema_input_type=str)]
Serial = Annotated[int, Field(ge=0, lt=2**31)]


def plain_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError("this name may have up to 64 letters, digits, dots, dashes and underscores")
    return name


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Says that a name is not known, and which is nearest."""
    names = {option.lower(): option for option in known}
    near = get_close_matches(str(name).lower()[:100], names, 1)
    hint = f"did you mean {names[near[0]]!r}?" if near else f"there are: {', '.join(names.values()) or 'none'}"
    return f"no such {what}; {hint}"


def wrong(key: str, reason: str) -> PydanticCustomError:
    """For a validator of a whole table, an error that points at one key inside it."""
    return PydanticCustomError("wrong_key", "{reason}", {"key": key, "reason": reason})


class Table(BaseModel):
    """A table of known keys. Nothing is coerced: "7" and true are not numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _suggest_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise wrong(printable(key), unknown("key", key, known))
        return data


T = TypeVar("T", bound=Table)


def parse(kind: type[T], data: object) -> T:
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        raise explain(error.errors()[0]) from None


def explain(error: Mapping[str, Any]) -> Invalid:
    """One of pydantic's errors, as the key and the reason."""
    path = [printable(part) for part in error["loc"] if part != "[key]"]
    if error["type"] == "wrong_key":
        path.append(error["ctx"]["key"])
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if error["type"] in ("model_type", "dict_type", "model_attributes_type"):
        reason = "must be a table of keys and values"
    return Invalid("is required" if error["type"] == "missing" else reason, ".".join(path))


def printable(text: object) -> str:
    """A user's text, short and with no control characters, for a message."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text)[:100])
