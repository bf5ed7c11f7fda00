"""Stand-ins for numbers, which record the arithmetic that is done with them."""

import math
import sys
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from identification.user.traced import Node

MOST_NODES = 300_000
MOST_FORKS = 40  # along one way through a function
PLAIN = {
    *("add", "subtract", "multiply", "divide", "power", "remainder", "negative", "absolute", "minimum", "maximum"),
    *("exp", "expm1", "log", "log1p", "log10", "sqrt", "sign", "erf", "floor", "ceil"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arctan2", "arcsinh"),
    *("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not"),
}
DERIVED: dict[str, Callable[..., Any]] = {
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: apply("logical_not", apply("equal", a, b)),
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "floor_divide": lambda a, b: apply("floor", a / b),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "log2": lambda a: apply("log", a) / math.log(2),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
}
ALIASES = {"fabs": "absolute", "pow": "power", "fmin": "minimum", "fmax": "maximum", "invert": "logical_not"}
ALIASES |= {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or")}
ALIASES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh")}


class Endless(BaseException):
    """It passes a user's `except Exception`."""


class Tape:
    """The nodes so far. An `if` on a symbol is answered from `answers`, and with yes once those run out."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.nodes: list[Node] = []
        self._known: dict[object, int] = {}
        self.following = False  # a function is being run on symbols
        self.endless: set[int | None] = set()  # lines at which one has hung
        self.answers: list[bool] = []
        self.asked: dict[int, bool] = {}

    def add(self, operation: str, arguments: tuple[int, ...] = (), value: float | str = 0.0, line: int = 0) -> "Symbol":
        key = operation, arguments, value, line
        if key not in self._known:
            if len(self.nodes) >= MOST_NODES:
                raise Endless
            self._known[key] = len(self.nodes)
            self.nodes.append(Node(operation, arguments, value, line or self.line(sys._getframe())))
        return Symbol(self, self._known[key])

    def node(self, value: Any, line: int = 0) -> int:
        if isinstance(value, Symbol):
            return value.index
        if not isinstance(value, Real | np.bool_):
            raise TypeError(f"a number is needed, and not {type(value).__name__}")
        return self.add("constant", (), float(value), 0 if math.isfinite(value) else line).index

    def answer(self, index: int) -> bool:
        if index not in self.asked:
            if len(self.asked) >= MOST_FORKS:
                raise Endless
            self.asked[index] = self.answers[len(self.asked)] if len(self.asked) < len(self.answers) else True
        return self.asked[index]

    def line(self, frame: Any) -> int | None:
        """The innermost that is in the user's file."""
        while frame is not None and frame.f_code.co_filename != self.file:
            frame = frame.f_back
        return None if frame is None else frame.f_lineno


def apply(operation: str, *arguments: Any) -> Any:
    operation = ALIASES.get(operation, operation)
    if operation in DERIVED:
        return DERIVED[operation](*arguments)
    tape = next((argument.tape for argument in arguments if isinstance(argument, Symbol)), None)
    if tape is None:
        return np.array(getattr(np, operation)(*arguments)).item()
    return tape.add(operation, tuple(map(tape.node, arguments)))


class _Recording:
    """Takes over numpy's functions, so that a comparison of two arrays is no `if`."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if ALIASES.get(name, name) in PLAIN or name in DERIVED:
            ufunc = np.frompyfunc(partial(apply, name), ufunc.nin, 1)
        elif name != "matmul":
            raise TypeError(f"a model cannot use {name}")
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        return wrapped(getattr(ufunc, method)(*map(_plain, inputs), **options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return wrapped(np.frompyfunc(partial(apply, "where"), 3, 1)(*map(_plain, arguments)))
        if function is np.interp:
            return _interpolated(*arguments, **options)
        if function is np.clip and not options:
            value, low, high = arguments
            return np.minimum(np.maximum(value, -np.inf if low is None else low), np.inf if high is None else high)
        return wrapped(function._implementation(*arguments, **options))


class Symbol(_Recording, np.lib.mixins.NDArrayOperatorsMixin):
    """One number."""

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape, self.index = tape, index

    def __bool__(self) -> bool:
        return self.tape.answer(self.index)

    def __float__(self) -> float:
        raise TypeError(
            "a state, input or parameter cannot become a plain number here. Use arithmetic, if, math and numpy"
        )

    def __format__(self, _: str) -> str:
        return "…"

    def __getattr__(self, name: str) -> Any:
        """numpy looks for `exp` and the like on the items of a plain array of objects."""
        if name not in PLAIN:
            raise AttributeError(f"a number has no attribute {name!r}")
        return partial(apply, name, self)

    __int__ = __index__ = __round__ = __float__
    __repr__ = __str__ = lambda self: "…"
    # A number never changes in place.
    __iadd__, __isub__ = np.lib.mixins.NDArrayOperatorsMixin.__add__, np.lib.mixins.NDArrayOperatorsMixin.__sub__
    __imul__, __ipow__ = np.lib.mixins.NDArrayOperatorsMixin.__mul__, np.lib.mixins.NDArrayOperatorsMixin.__pow__
    __itruediv__ = np.lib.mixins.NDArrayOperatorsMixin.__truediv__
    __imod__ = np.lib.mixins.NDArrayOperatorsMixin.__mod__


class Symbols(_Recording, np.ndarray):
    """An array of them."""


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def wrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value.item()
    return value


def _interpolated(x: Any, xp: Any, fp: Any) -> Any:
    total = fp[0]
    for low, high, before, after in zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True):
        total = total + (after - before) * (np.clip((x - low) / (high - low), 0, 1) if high != low else x >= low)
    return total
