"""From a model file's text to its arithmetic. Every way through each `if` is followed."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from identification.user.traced import TIME, ModelFault, Traced
from server.config.fields import seconds, unknown
from server.errors import Invalid
from server.user_models import lines
from server.user_models.declarations import Declarations
from server.user_models.libraries import builtins_for
from server.user_models.patience import Ending, call
from server.user_models.symbols import Symbol, Symbols, Tape

LOADING, CALLING = 20.0, 5.0  # seconds, for the file's top level with its imports, and for a function
MOST_WAYS = 256
Result = dict[Any, list[int]]  # nodes, by name


def trace(file: str, text: str) -> Traced:
    """Only for a process of its own. Raises `ModelFault`."""
    tape = Tape(file)
    namespace = {"__name__": "model", "__builtins__": builtins_for(tape)}
    ending = call(lambda: exec(compile(text, file, "exec"), namespace), tape, LOADING)
    if ending.wrong:
        raise ModelFault.at(file, ending.line, ending.wrong)
    tape.following = True
    try:
        return _Tracer(tape, namespace, Declarations.of(namespace)).traced()
    except Invalid as error:
        raise ModelFault.at(file, None, str(error)) from None


class _Tracer:
    def __init__(self, tape: Tape, namespace: Mapping[str, Any], declared: Declarations) -> None:
        self._tape, self._namespace, self._declared = tape, namespace, declared
        self._variables = 0

    def traced(self) -> Traced:
        declared, starts = self._declared, self._declared.starts
        states = {name: self._variable(len(values)) for name, values in starts.items()}
        constants = {name: self._variable() for name in declared.inputs | declared.disturbances | declared.parameters}
        constants[TIME] = self._variable()
        known = states | constants
        known |= self._along_the_grid(known)
        rates = self._follow("rates", known, {name: len(values) for name, values in starts.items()})
        if "outputs" in self._namespace or not declared.states:
            outputs = self._follow("outputs", known)
        else:
            outputs = {name: [states[name].index] for name in declared.states}
        for name in outputs:
            if not (isinstance(name, str) and name.isidentifier()) or name in constants or name in declared.profiles:
                raise Invalid(
                    f"{name!r} must be a plain name, and not an input's, a parameter's or a profile's", "outputs"
                )
        for key, names in (("noise", outputs), ("units", known | outputs)):
            for name in getattr(declared, key).keys() - names:
                raise Invalid(unknown("name", name, names), f"{key}.{name}")
        nominal = {name: [self._tape.node(value)] for name, value in declared.inputs.items()}
        if "nominal" in self._namespace:
            nominal = self._follow("nominal", {TIME: constants[TIME]}, dict.fromkeys(declared.inputs, 1))
        cost = None
        if "cost" in self._namespace:
            measured = {name: self._variable() for name in outputs}
            cost = self._follow("cost", constants | measured, {"cost": 1})["cost"][0]
        unit = float(seconds(f"1 {declared.time_unit}"))  # type: ignore[arg-type]
        return Traced(
            self._tape.file,
            str(self._namespace.get("__doc__") or "").strip().partition("\n")[0].rstrip(".") or self._tape.file,
            unit,
            declared.sample_time and declared.sample_time * unit,
            starts,
            **declared.model_dump(include={"inputs", "disturbances", "parameters", "noise", "units", "start_at_rest"}),
            ranges=declared.ends,
            nodes=tuple(self._tape.nodes),
            rates=tuple(node for name in starts for node in rates[name]),
            outputs={name: nodes[0] for name, nodes in outputs.items()},
            nominal=tuple(nominal[name][0] for name in declared.inputs),
            cost=cost,
        )

    def _variable(self, size: int = 1) -> Any:
        items = [self._tape.add("variable", (), self._variables + index) for index in range(size)]
        self._variables += size
        return items[0] if size == 1 else np.array(items, dtype=object).view(Symbols)

    def _along_the_grid(self, known: dict[str, Any]) -> dict[str, Any]:
        grid, profiles = self._declared.grid, self._declared.profiles
        if grid is None:
            return {}
        edges = self._follow("edges", known) if "edges" in self._namespace else {}
        conditions: dict[str, dict[str, Symbol]] = {name: {} for name in profiles}
        allowed = {f"{name}_{kind}": (name, kind) for name in profiles for kind in lines.CONDITIONS}
        for key, (node,) in edges.items():
            if key not in allowed:
                raise Invalid(unknown("condition", key, allowed), f"edges.{key}")
            if f"{key}_slope" in edges:
                raise Invalid("an edge takes a value or a slope, and not both", f"edges.{key}")
            conditions[allowed[key][0]][allowed[key][1]] = Symbol(self._tape, node)
        found = {lines.POSITION: lines.centres(grid.length, grid.cells)}
        for name in profiles:
            slopes = lines.derivatives(known[name], grid.length / grid.cells, conditions[name])
            found |= {name + ending: each for ending, each in zip(lines.SLOPES, slopes, strict=True)}
        return found

    def _follow(self, name: str, known: Mapping[str, Any], sizes: Mapping[str, int] | None = None) -> Result:
        """A function's results. Without `sizes` they are single numbers, named by the first way that has any."""
        tape, function = self._tape, self._namespace.get(name)
        if not inspect.isfunction(function):
            raise Invalid(f"it needs a function `{name}`")
        first_line, wanted = function.__code__.co_firstlineno, inspect.signature(function).parameters
        for argument, details in wanted.items():
            if argument not in known and details.default is details.empty:
                raise ModelFault.at(
                    tape.file, first_line, f"{argument}: {unknown(f'argument of {name}', argument, known)}"
                )

        def run() -> Any:
            # Copies, since the function may change an array in place.
            given = {key: known[key] for key in wanted if key in known}
            value = function(**{key: v.copy() if isinstance(v, np.ndarray) else v for key, v in given.items()})
            return {name: value} if name == "cost" else value

        ways: dict[tuple[bool, ...], tuple[list[int], Ending]] = {}
        waiting: list[tuple[bool, ...]] = [()]
        while waiting:
            if len(ways) >= MOST_WAYS:
                advice = (
                    f"{name} has over {MOST_WAYS} ways through its conditions; use min, max or numpy.where for some"
                )
                raise ModelFault.at(tape.file, first_line, advice)
            answers = waiting.pop()
            tape.answers, tape.asked = list(answers), {}
            ending = call(run, tape, CALLING)
            ways[answers] = list(tape.asked)[len(answers) :], ending
            waiting += [(*answers, *[True] * depth, False) for depth in range(len(ways[answers][0]))]
        named = (ending.value for _, ending in ways.values() if isinstance(ending.value, dict) and ending.value)
        sizes = sizes or dict.fromkeys(next(named, [name]), 1)
        return self._merged(ways, (), partial(self._result, name, sizes))

    def _merged(
        self,
        ways: Mapping[tuple[bool, ...], tuple[Sequence[int], Ending]],
        answers: tuple[bool, ...],
        result_of: Callable[[Ending], Result],
    ) -> Result:
        conditions, ending = ways[answers]
        result = result_of(ending)
        for depth, condition in reversed(list(enumerate(conditions))):
            other = self._merged(ways, (*answers, *[True] * depth, False), result_of)
            for name, nodes in result.items():
                pairs = zip(nodes, other[name], strict=True)
                result[name] = [a if a == b else self._tape.add("where", (condition, a, b)).index for a, b in pairs]
        return result

    def _result(self, function: str, sizes: Mapping[str, int], ending: Ending) -> Result:
        """A way that goes wrong gives a fault for each result, which shows only if the plant ever takes that way."""
        wrong, line = ending.wrong, ending.line or 0
        if wrong is None:
            try:
                return {name: self._nodes(ending.value, name, sizes, line) for name in sizes}
            except (TypeError, ValueError) as error:
                wrong = f"{function} returns {error}" if isinstance(error, ValueError) else f"{function}: {error}"
        return {name: [self._tape.add("fault", (), wrong, line).index] * size for name, size in sizes.items()}

    def _nodes(self, value: Any, name: str, sizes: Mapping[str, int], line: int) -> list[int]:
        if not isinstance(value, dict) or value.keys() != sizes.keys():
            given = f"the keys {', '.join(map(str, value))}" if isinstance(value, dict) else type(value).__name__
            raise ValueError(f"{given}, and must return a dict with the keys {', '.join(map(str, sizes))}")
        items = np.asarray(value[name], dtype=object)
        if items.ndim and items.shape != (sizes[name],):
            raise ValueError(f"{items.size} values for {name}, which has {sizes[name]}")
        return [self._tape.node(item, line) for item in np.broadcast_to(items, sizes[name])]
