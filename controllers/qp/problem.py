"""A quadratic program, and a solution that can be checked without trusting its solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from identification.dataset import Array

TOLERANCE = 1e-4  # relative, on a problem whose variables are of order 1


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

    def softened(self, rows: Array, lower: Array, upper: Array, weights: Array) -> "Problem":
        """With further bounds, each of which may be broken by s at a cost of ½ (weight · s)².

        The slacks follow x. With fewer weights than rows, the rows take the slacks in turn.
        """
        size, hard, slacks = len(self.gradient), len(self.rows), len(weights)
        hessian, every = np.eye(size + slacks), np.zeros((hard + len(rows), size + slacks))
        hessian[:size, :size], every[:hard, :size], every[hard:, :size] = self.hessian, self.rows, rows
        turns = np.arange(len(rows)) % slacks
        every[hard + np.arange(len(rows)), size + turns] = 1 / weights[turns]
        bounds = np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper])
        return Problem(hessian, np.concatenate([self.gradient, np.zeros(slacks)]), every, *bounds)


@dataclass(frozen=True, eq=False)
class Solution:
    """A point, and its multipliers: positive on an upper bound and negative on a lower one."""

    x: Array
    multipliers: Array

    def check(self, problem: Problem) -> None:
        """Raise `SolveError` unless the Karush-Kuhn-Tucker conditions hold."""
        if not (np.isfinite(self.x).all() and np.isfinite(self.multipliers).all()):
            raise SolveError("the solution is not finite")
        value = problem.rows @ self.x
        reach = TOLERANCE * (1 + np.abs(value).max(initial=0))
        if (value < problem.lower - reach).any() or (value > problem.upper + reach).any():
            raise SolveError("the solution breaks a constraint")
        forces = problem.hessian @ self.x, problem.gradient, problem.rows.T @ self.multipliers
        slack = TOLERANCE * (1 + max(np.abs(force).max() for force in forces))
        loose = np.where(self.multipliers > 0, problem.upper - value, value - problem.lower) > reach
        if np.abs(sum(forces)).max() > slack or (np.abs(self.multipliers[loose]) > slack).any():
            raise SolveError("the solution is not the minimum")


class Backend(Protocol):
    def solve(self, problem: Problem) -> Solution:
        """Raise `SolveError` with the solver's own status unless it reports success."""
