"""A quadratic program, and a solution that can be checked without trusting its solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from identification.compiled import compiled
from identification.dataset import Array, Indices

TOLERANCE = 1e-4  # relative, on a problem whose variables are of order 1
FLAWS = ("", "the solution is not finite", "the solution breaks a constraint", "the solution is not the minimum")


class SolveError(Exception):
    """No solution that passes the check."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½ xᵀ hessian x + gradientᵀ x, with lower ≤ rows x ≤ upper. The Hessian is positive definite."""

    hessian: Array
    gradient: Array
    rows: Array
    lower: Array
    upper: Array

    def softened(
        self, rows: Array, lower: Array, upper: Array, weights: Array, slacks: Indices | None = None
    ) -> "Problem":
        """With further bounds, each of which may be broken by s at a cost of ½ (weight · s)².

        The slacks follow x, one for each weight. `slacks` says which each row takes, and by default they do so in turn.
        """
        slacks = np.arange(len(rows)) % len(weights) if slacks is None else slacks
        hessian, gradient, every = _with_slacks(self.hessian, self.gradient, self.rows, rows, weights, slacks)
        return Problem(
            hessian, gradient, every, np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper])
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """A point, and its multipliers: positive on an upper bound and negative on a lower one."""

    x: Array
    multipliers: Array

    def check(self, problem: Problem) -> None:
        """Raise `SolveError` unless the Karush-Kuhn-Tucker conditions hold."""
        value = problem.rows @ self.x
        forces = problem.hessian @ self.x, problem.gradient, self.multipliers @ problem.rows
        if flaw := _flaw(self.x, self.multipliers, value, problem.lower, problem.upper, np.array(forces)):
            raise SolveError(FLAWS[flaw])


class Backend(Protocol):
    def solve(self, problem: Problem) -> Solution:
        """Raise `SolveError` with the solver's own status unless it reports success."""


@compiled("f8[:, :]", "f8[:]", "f8[:, :]", "f8[:, :]", "f8[:]", "intp[:]")
def _with_slacks(
    hessian: Array, gradient: Array, hard: Array, soft: Array, weights: Array, slacks: Indices
) -> tuple[Array, Array, Array]:
    size, width = len(gradient), len(gradient) + len(weights)
    wider, rows = np.eye(width), np.zeros((len(hard) + len(soft), width))
    wider[:size, :size], rows[: len(hard), :size], rows[len(hard) :, :size] = hessian, hard, soft
    rows.reshape(-1)[np.arange(len(hard), len(rows)) * width + size + slacks] = 1 / weights[slacks]
    return wider, np.concatenate((gradient, np.zeros(len(weights)))), rows


@compiled("f8[:]", "f8[:]", "f8[:]", "f8[:]", "f8[:]", "2")
def _flaw(x: Array, multipliers: Array, value: Array, lower: Array, upper: Array, forces: Array) -> int:
    """Its place in `FLAWS`."""
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
        return 1
    reach = TOLERANCE * (1 + (np.abs(value).max() if len(value) else 0.0))
    if (value < lower - reach).any() or (value > upper + reach).any():
        return 2
    slack = TOLERANCE * (1 + np.abs(forces).max())
    loose = np.where(multipliers > 0, upper - value, value - lower) > reach
    return 3 if np.abs(forces.sum(axis=0)).max() > slack or (np.abs(multipliers[loose]) > slack).any() else 0
