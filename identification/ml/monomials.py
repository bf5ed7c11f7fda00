"""Polynomial and interaction features (Chee et al., equation 10), and their derivatives."""

from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np

from identification.dataset import Array


class Monomials:
    """1, z₁, z₂, …, z₁², z₁·z₂, … up to a degree."""

    def __init__(self, variables: int, degree: int) -> None:
        products = (c for d in range(degree + 1) for c in combinations_with_replacement(range(variables), d))
        self.powers = np.array([np.bincount(np.array(product, dtype=int), minlength=variables) for product in products])
        self._degree = degree

    def __len__(self) -> int:
        return len(self.powers)

    def __call__(self, z: Array) -> Array:
        """(points, monomials)."""
        table = np.ones((self._degree + 1, *z.T.shape))
        table[1:] = z.T
        np.cumprod(table, axis=0, out=table)
        values = table[self.powers[:, 0], 0]
        for variable in range(1, z.shape[1]):
            values *= table[self.powers[:, variable], variable]
        return values.T

    def differentiated(self, coefficients: Array) -> Array:
        """The slopes' coefficients (monomials, polynomials, variables), from those (monomials, polynomials)."""
        found = np.zeros((*coefficients.shape, self.powers.shape[1]))
        for variable, (rows, lower) in enumerate(self._lowered):
            found[lower, :, variable] = coefficients[rows] * self.powers[rows, variable, None]
        return found

    @cached_property
    def _lowered(self) -> list[tuple[list[int], list[int]]]:
        """For each variable, the monomials that have it, and what they are without one power of it."""
        places = {tuple(row): place for place, row in enumerate(self.powers.tolist())}
        found = []
        for variable, unit in enumerate(np.eye(self.powers.shape[1], dtype=int)):
            rows = np.flatnonzero(self.powers[:, variable]).tolist()
            found.append((rows, [places[tuple(row)] for row in (self.powers[rows] - unit).tolist()]))
        return found


monomials = lru_cache(maxsize=32)(Monomials)
