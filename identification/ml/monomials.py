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
        # Each is a product of one in the first half of the variables and one in the rest, of which there are few.
        cells, width = np.arange(variables) * (degree + 1) + self.powers, (variables + 1) // 2
        halves = np.pad(cells, ((0, 0), (0, variables % 2))).reshape(-1, 2, width)  # cell 0 holds a 1
        self._parts, places = np.unique(halves.reshape(-1, width), axis=0, return_inverse=True)
        self._first, self._second = places.reshape(-1, 2).T.copy()
        self._degree = degree

    def __len__(self) -> int:
        return len(self.powers)

    def __call__(self, z: Array) -> Array:
        """(points, monomials)."""
        table = z[..., None].repeat(self._degree + 1, axis=2)
        table[..., 0] = 1.0
        parts = table.cumprod(axis=2).reshape(len(z), -1).take(self._parts.T, axis=1).prod(axis=1)
        values = parts.take(self._first, axis=1)
        values *= parts.take(self._second, axis=1)
        return values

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
