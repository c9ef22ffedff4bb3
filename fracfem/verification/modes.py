"""The eigenfunctions of the Laplacian on (0, 1)^d."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.geometry.cells import chunks


@dataclass(frozen=True)
class BoxModes:
    """Products of `√2 sin(kπx)`, or of `√2 cos(kπx)` and 1, for k = 0 … `last` in each direction.

    The sine with k = 0 is kept, as zero, so that an index is a wavenumber.
    """

    dim: int
    is_sine: bool
    last: int

    @property
    def frequencies(self) -> Array:
        return np.pi * np.arange(self.last + 1, dtype=np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.last + 1,) * self.dim

    def eigenvalues(self) -> Array:
        # Sums of whole numbers are exact, so equal eigenvalues come out equal, and are evaluated once.
        return np.pi**2 * reduce(np.add.outer, [np.arange(self.last + 1.0) ** 2] * self.dim)

    def from_exponentials(self, pairings: NDArray) -> Array:
        """Turn pairings with `exp(ikπx)`, k along the first axis, into pairings with the modes."""
        values = np.sqrt(2) * (pairings.imag if self.is_sine else pairings.real)
        values[0] /= np.sqrt(2)
        return values

    def table(self, x: Array) -> Array:
        """The modes of one direction, with shape (k, point)."""
        values = np.sqrt(2) * (np.sin if self.is_sine else np.cos)(np.outer(self.frequencies, x))
        values[0] /= np.sqrt(2)
        return values

    def cell_phases(self, cells: int) -> NDArray:
        """`exp(ikπx)` at the left ends of equal cells, with shape (k, cell)."""
        turns = np.outer(np.arange(self.last + 1), np.arange(cells)) % (2 * cells)
        return np.exp(1j * np.pi * np.arange(2 * cells) / cells)[turns]

    def of_cells(self, moments: NDArray, values: Array) -> Array:
        """Transform the first two axes, (cell, shape function), of a piecewise function on equal cells.

        `moments[k, a]` pairs shape function a of the first cell with `exp(ikπx)`. The new axis comes last.
        """
        cells = len(values)
        if values.ndim == 2:
            sums = np.fft.fft(values, 2 * cells, axis=0).conj()[np.arange(self.last + 1) % (2 * cells)]
            return self.from_exponentials((moments * sums).sum(axis=1))
        table = self.from_exponentials(self.cell_phases(cells)[:, :, None] * moments[:, None])
        return np.tensordot(values, table, axes=([0, 1], [1, 2]))

    def of_masses(self, points: Array, masses: Array) -> Array:
        """The coefficients of `Σ mass · δ_point`."""
        total = np.zeros(self.shape)
        for part in chunks(len(points), self._points_per_chunk):
            product = masses[None, part]
            for axis in range(self.dim - 1):
                product = (product[:, None] * self.table(points[part, axis])).reshape(-1, product.shape[1])
            total += (product @ self.table(points[part, self.dim - 1]).T).reshape(self.shape)
        return total

    def evaluate(self, coefficients: Array, x: Array) -> Array:
        """The series at points of shape (3, n)."""
        values = np.zeros(x.shape[1])
        order = np.argsort(x[0])
        for part in chunks(len(order), self._points_per_chunk):
            # Many mesh points have the same first coordinate, and that sum is the expensive one.
            first, inverse = np.unique(x[0, order[part]], return_inverse=True)
            partial = np.tensordot(self.table(first), coefficients, axes=(0, 0))[inverse]
            for axis in range(1, self.dim):
                partial = np.einsum("pk...,kp->p...", partial, self.table(x[axis, order[part]]))
            values[order[part]] = partial
        return values

    def on_lattice(self, coefficients: Array, parts: int) -> Array:
        """The series at `x = j / parts` for j = 0 … parts, with an axis for each direction."""
        values = coefficients
        period = 2 * parts  # Wavenumbers that differ by this have the same values on the lattice.
        for _ in range(self.dim):
            folded = np.zeros((period, *values.shape[1:]))
            for part in chunks(len(values), period):
                folded[: part.stop - part.start] += np.sqrt(2) * values[part]
            folded[0] -= (np.sqrt(2) - 1) * values[0]
            sums = np.fft.rfft(folded, axis=0)
            values = np.moveaxis(-sums.imag if self.is_sine else sums.real, 0, -1)
        return values

    @property
    def _points_per_chunk(self) -> int:
        """As many as keep the temporary arrays to some millions of entries."""
        return max(1, 2**22 // (self.last + 1) ** max(self.dim - 1, 1))
