"""The single changes that the search tries on an output's choice."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from identification.dataset import Indices
from identification.models.structure import Structure
from identification.models.surface import Locality
from identification.selection.candidates import Choice

Move = Callable[[Choice], Choice]

HIGHEST_ORDER = 5
LONGEST_MEMORY = 4
SMOOTHINGS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)


def structure_moves(outputs: int, longest_delays: Indices) -> list[Move]:
    """`longest_delays` (outputs, columns) keeps a delay near what the one-step error says of it."""
    variables = longest_delays.shape[1]

    def shift(which: Callable[[Structure, int], bool], delay: int, order: int, choice: Choice) -> Choice:
        structure = choice.structure
        for column in range(variables):
            first, count = structure.delays[column] + delay, structure.orders[column] + order
            # Only another output may drop out. A lost input would look free to move, to the controller.
            least = column == structure.output or column >= outputs
            allowed = 1 <= first <= longest_delays[structure.output, column] and least <= count <= HIGHEST_ORDER
            if allowed and which(structure, column):
                structure = structure.reading(column, first, count)
        return replace(choice, structure=structure)

    def only(column: int) -> Callable[[Structure, int], bool]:
        return lambda _, other: other == column

    groups: list[Callable[[Structure, int], bool]] = [
        lambda structure, column: structure.orders[column] > 0,
        lambda structure, column: column < outputs and column != structure.output,
        lambda structure, column: column == structure.output,
    ]
    moves: list[Move] = [partial(change, steps) for change in (_remember, _smooth) for steps in (1, -1)]
    moves += [partial(shift, group, 0, order) for group in groups for order in (-1, 1)]
    for column in range(outputs, variables):
        # Drop or add a lag at either end, or slide them all.
        changes = (1, -1), (0, -1), (-1, 1), (0, 1), (1, 0), (-1, 0)
        moves += [partial(shift, only(column), *change) for change in changes]
    return moves


def locality_moves(variables: int) -> list[Move]:
    changes: list[Callable[[Locality], Locality]] = [
        lambda old: replace(old, ridge=max(old.ridge / 10, 1e-6)),
        lambda old: replace(old, ridge=min(old.ridge * 10, 1.0)),
        partial(_resize, 0.5),
        partial(_resize, 2.0),
        lambda old: replace(old, degree=1 if old.degree == 2 else 2),
        *(partial(_toggle, column) for column in range(variables)),
    ]
    return [partial(_localise, change) for change in changes]


def _remember(steps: int, choice: Choice) -> Choice:
    memory = min(max(choice.structure.memory + steps, 0), LONGEST_MEMORY)
    return replace(choice, structure=replace(choice.structure, memory=memory))


def _smooth(steps: int, choice: Choice) -> Choice:
    index = sum(value < choice.structure.smoothing for value in SMOOTHINGS) + steps
    smoothing = SMOOTHINGS[min(max(index, 0), len(SMOOTHINGS) - 1)]
    return replace(choice, structure=replace(choice.structure, smoothing=smoothing))


def _localise(change: Callable[[Locality], Locality], choice: Choice) -> Choice:
    return replace(choice, locality=choice.locality and change(choice.locality))


def _resize(factor: float, old: Locality) -> Locality:
    least, most = (factor * share for share in old.neighbours)
    return replace(old, neighbours=(least, most)) if 0.02 < least < 1.5 else old


def _toggle(column: int, old: Locality) -> Locality:
    return replace(old, scheduling=tuple(sorted(set(old.scheduling) ^ {column})) or old.scheduling)
