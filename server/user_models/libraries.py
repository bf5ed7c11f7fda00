"""`math`, `numpy`, `min` and `max` as a model file sees them: able to take symbols."""

import builtins
import math
from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType
from typing import Any

import numpy as np

from server.user_models.symbols import ALIASES, DERIVED, PLAIN, Symbol, Tape, apply, wrapped


def builtins_for(tape: Tape) -> dict[str, Any]:
    """Its `max` is no `if`, and its `import` gives the changed libraries."""
    libraries = {"math": _like(math), "numpy": _like(np)}
    for name in (PLAIN | DERIVED.keys() | ALIASES.keys()).intersection(dir(math)) - {"remainder"}:
        setattr(libraries["math"], name, partial(_either, name))
    for name in ("array", "asarray"):
        setattr(libraries["numpy"], name, partial(_array, getattr(np, name)))
    for name in ("zeros", "ones", "full", "empty"):
        setattr(libraries["numpy"], name, partial(_blank, tape, np.zeros if name == "empty" else getattr(np, name)))

    def imported(*arguments: Any, **options: Any) -> Any:
        module = builtins.__import__(*arguments, **options)
        return libraries.get(module.__name__, module)

    extremes = {"min": partial(_extreme, min, "minimum"), "max": partial(_extreme, max, "maximum")}
    return vars(builtins) | extremes | {"__import__": imported}


def _like(module: ModuleType) -> ModuleType:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module))
    return copy


def _either(name: str, *arguments: Any) -> Any:
    if not any(isinstance(argument, Symbol) for argument in arguments):
        return getattr(math, name)(*arguments)
    if name == "log" and len(arguments) == 2:
        return apply(name, arguments[0]) / apply(name, arguments[1])
    return apply(name, *arguments)


def _extreme(original: Callable[..., Any], name: str, *arguments: Any, **options: Any) -> Any:
    items = list(arguments[0] if len(arguments) == 1 else arguments)
    if options or not any(isinstance(item, Symbol) for item in items):
        return original(items, **options)
    return reduce(partial(apply, name), items)


def _array(original: Callable[..., Any], items: Any, *arguments: Any, **options: Any) -> Any:
    found = original(items)
    return wrapped(found) if found.dtype == object else original(items, *arguments, **options)


def _blank(tape: Tape, original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A function may fill it with symbols."""
    found = original(*arguments, **options)
    return wrapped(found.astype(object)) if tape.following and found.dtype.kind in "fO" else found
