"""Norms of sums over several bases, without forming any vector."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.krylov.basis import Basis


class Overlaps:
    """`VᵀGW` for each pair of bases, kept up as they grow. `times_gram` multiplies a vector by G."""

    def __init__(self, times_gram: Callable[[Array], Array], are_orthonormal: bool) -> None:
        self._times_gram = times_gram
        self._are_orthonormal = are_orthonormal
        self._known: dict[tuple[Basis, Basis], tuple[int, Array]] = {}

    def norms(self, coordinates: dict[Basis, Array], count: int) -> Array:
        """`‖Σ V y(t)‖` in G's norm at `count` times, from each basis's y in the shape (time, vector)."""
        squares = np.zeros(count)
        for first, second in combinations_with_replacement(coordinates, 2):
            left = coordinates[first]
            if not (first is second and self._are_orthonormal):
                left = left @ self._between(first, second)
            squares += (1 if first is second else 2) * (left * coordinates[second]).sum(axis=1)
        return np.sqrt(np.maximum(squares, 0))

    def _between(self, first: Basis, second: Basis) -> Array:
        rotations = first.rotations + second.rotations
        rotations_then, known = self._known.get((first, second), (-1, np.zeros((0, 0))))
        rows, columns = known.shape if rotations_then == rotations else (0, 0)
        overlap = np.zeros((first.size, second.size))
        overlap[:rows, :columns] = known[:rows, :columns]
        for row in range(rows, first.size):
            overlap[row] = second.inner(self._times_gram(first.vector(row)))
        for column in range(columns, second.size if rows else 0):
            overlap[:, column] = first.inner(self._times_gram(second.vector(column)))
        self._known[first, second] = rotations, overlap
        return overlap
