"""Moving between DOLFINx's ghosted vectors and plain arrays of this rank's own entries."""

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.analysis import extract_coefficients

from fracfem.checks import Array
from fracfem.geometry.cells import Indices


def owned_size(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


class Accumulator:
    """Sums contributions to dofs, whichever rank owns them. Only `total` communicates."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._map = V.dofmap.index_map
        self._block = V.dofmap.index_map_bs
        self._sums = np.zeros(self._block * (self._map.size_local + self._map.num_ghosts))

    def add(self, dofs: Indices, values: Array | float) -> None:
        np.add.at(self._sums, dofs.ravel(), np.broadcast_to(values, dofs.shape).ravel())

    def merge(self, other: "Accumulator") -> None:
        self._sums += other._sums

    def total(self) -> Array:
        if self._map.comm.size == 1:
            return self._sums.copy()
        vector = la.vector(self._map, self._block)
        vector.array[:] = self._sums
        return _owned_sums(vector)


def _owned_sums(vector: la.Vector) -> Array:
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def assemble(form: fem.Form) -> Array:
    return _owned_sums(fem.assemble_vector(form))


def assign(function: fem.Function, values: Array) -> fem.Function:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def update_ghosts(expression: ufl.core.expr.Expr | ufl.Form) -> None:
    """A user may have set only the owned dofs of the Functions in it, as a bare KSP solve does."""
    for function in extract_coefficients(expression):
        function.x.scatter_forward()
