"""Norms of sums over several bases, without forming any vector."""

from itertools import combinations

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.krylov.basis import Basis
from fracfem.semidiscrete.system import SemidiscreteSystem


class Overlaps:
    """`VᵀMW` for each pair of bases, kept up as they grow."""

    def __init__(self, system: SemidiscreteSystem) -> None:
        self._mass = system.mass
        self._known: dict[tuple[Basis, Basis], tuple[int, Array]] = {}

    def norms(self, coordinates: dict[Basis, Array], count: int) -> Array:
        """`‖Σ V y(t)‖` in M's norm at `count` times, from each basis's y in the shape (time, vector)."""
        squares = sum(((part**2).sum(axis=1) for part in coordinates.values()), np.zeros(count))
        for first, second in combinations(coordinates, 2):
            squares += 2 * ((coordinates[first] @ self._between(first, second)) * coordinates[second]).sum(
                axis=1
            )
        return np.sqrt(np.maximum(squares, 0))

    def _between(self, first: Basis, second: Basis) -> Array:
        rotations = first.rotations + second.rotations
        rotations_then, known = self._known.get((first, second), (-1, np.zeros((0, 0))))
        rows, columns = known.shape if rotations_then == rotations else (0, 0)
        overlap = np.zeros((first.size, second.size))
        overlap[:rows, :columns] = known[:rows, :columns]
        for row in range(rows, first.size):
            overlap[row] = second.inner(self._mass @ first.vector(row))
        for column in range(columns, second.size if rows else 0):
            overlap[:, column] = first.inner(self._mass @ second.vector(column))
        self._known[first, second] = rotations, overlap
        return overlap
