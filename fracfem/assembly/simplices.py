"""Simplices inside cells, and ways to subdivide them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.geometry import cells as geometry
from fracfem.geometry.cells import Indices


class Simplices(NamedTuple):
    """Simplices by their cells and their vertices in reference coordinates, which all may share."""

    cells: Indices
    vertices: Array

    def take(self, rows: NDArray | slice) -> "Simplices":
        vertices = np.broadcast_to(self.vertices, (len(self.cells), *self.vertices.shape[1:]))
        return Simplices(self.cells[rows], vertices[rows])

    def split(self, first: Indices | int, second: Indices | int, position: Array | float) -> "Simplices":
        """Both parts of each simplex, divided at `position` along the edge from `first` to `second`."""
        rows = np.arange(len(self.cells))
        lower = self.vertices.copy()
        upper = self.vertices.copy()
        start = self.vertices[rows, first]
        end = self.vertices[rows, second]
        lower[rows, second] = start + np.reshape(position, (-1, 1)) * (end - start)
        upper[rows, first] = lower[rows, second]
        return Simplices(np.tile(self.cells, 2), np.concatenate([lower, upper]))

    def halves(self) -> "Simplices":
        first, second = np.array(list(combinations(range(self.vertices.shape[1]), 2))).T
        longest = np.linalg.norm(self.vertices[:, first] - self.vertices[:, second], axis=2).argmax(axis=1)
        return self.split(first[longest], second[longest], 0.5)

    def size(self) -> Array:
        edges = self.vertices[:, 1:] - self.vertices[:, :1]
        return geometry.spanned_measure(np.pad(edges, [(0, 0), (0, 0), (0, 3 - edges.shape[2])]))


def joined(parts: list[Simplices]) -> Simplices:
    return Simplices(*map(np.concatenate, zip(*parts, strict=True)))
