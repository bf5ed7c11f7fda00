"""Some samples of a user's model, and its slopes along them."""

from dataclasses import dataclass

from identification.dataset import Array, Indices


@dataclass(frozen=True, eq=False)
class Path:
    """Points (steps, point), each with the constants that held during its step."""

    middles: Array
    ends: Array
    outputs: Array  # (steps, outputs)


@dataclass(frozen=True, eq=False)
class Slopes:
    """For each step, δx⁺ = a·δx + b·δc and δy⁺ = c·δx⁺ + d·δc, where c are the chosen constants."""

    a: Array
    b: Array
    c: Array
    d: Array

    def response(self, start: Array, changes: Array) -> tuple[Array, Array]:
        """δy (steps, outputs, cases) and the last δx, from δx (states, cases) and δc (steps, constants, cases)."""
        states = self.b @ changes
        for step, a in enumerate(self.a):
            start = states[step] = states[step] + a @ start
        return self.c @ states + self.d @ changes, start

    def at(self, steps: Indices) -> "Slopes":
        return Slopes(self.a[steps], self.b[steps], self.c[steps], self.d[steps])
