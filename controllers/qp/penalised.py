"""Soft bounds as penalties: Newton's method on a piecewise quadratic, in which each step is one small QP."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.qp.problem import Problem
from identification.dataset import Array

ITERATIONS = 30
SETTLED = 1e-4  # a step that promises less than this share of the cost that is at stake ends the search


class Penalised:
    """Every iterate keeps the hard bounds, and is better than the one before.

    It starts from the soft bounds that the last solution broke, which change little from sample to sample.
    """

    def __init__(self, solve: Callable[[Problem], Array]) -> None:
        self._solve = solve
        self._sides = np.zeros(0)

    def solve(self, problem: Problem, rows: Array, lower: Array, upper: Array) -> Array:
        """The problem's minimum, with ½ ‖how far rows · x is outside its bounds‖² added to its cost."""

        def past(values: Array) -> Array:
            return values - np.minimum(np.maximum(values, lower), upper)

        def pulled(sides: Array) -> Array:
            bounds = np.where(sides > 0, upper, lower)
            broken = (sides != 0) & np.isfinite(bounds)
            part = rows[broken]
            hessian, gradient = problem.hessian + part.T @ part, problem.gradient - bounds[broken] @ part
            return self._solve(replace(problem, hessian=hessian, gradient=gradient))

        sides = self._sides if len(self._sides) == len(rows) else np.zeros(len(rows))
        x, is_whole = pulled(sides), True
        for _ in range(ITERATIONS):
            values, before = rows @ x, sides
            self._sides = sides = np.sign(past(values))
            if is_whole and np.array_equal(sides, before):
                break
            step = pulled(sides) - x
            change, curvature = rows @ step, step @ problem.hessian @ step
            slope = (problem.hessian @ x + problem.gradient) @ step
            broken = past(values)
            if -(slope + broken @ change) <= SETTLED * (x @ problem.hessian @ x + broken @ broken):
                return x
            # The slope along the step is piecewise linear and rising, so bisection finds its zero.
            low, high = 0.0, 1.0
            is_whole = bool(slope + curvature + past(values + change) @ change <= 1e-9 * abs(slope))
            for _ in range(0 if is_whole else 20):
                middle = (low + high) / 2
                rises = slope + middle * curvature + past(values + middle * change) @ change > 0
                low, high = (low, middle) if rises else (middle, high)
            x = x + high * step
        return x
