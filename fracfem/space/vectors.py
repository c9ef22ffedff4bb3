"""Moving between DOLFINx's ghosted vectors and plain arrays of this rank's own entries."""

import numpy as np
import ufl
from dolfinx import fem, la

from fracfem.checks import Array
from fracfem.model.cells import Indices


def owned_size(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local


class Accumulator:
    """Sums contributions to dofs, whichever rank owns them."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V, self._vector = V, la.vector(V.dofmap.index_map)
        self._vector.array[:] = 0

    def add(self, dofs: Indices, values: Array | float) -> None:
        np.add.at(self._vector.array, dofs.ravel(), np.broadcast_to(values, dofs.shape).ravel())

    def total(self) -> Array:
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: owned_size(self._V)].copy()


def assemble(form: fem.Form | ufl.Form) -> Array:
    vector = fem.assemble_vector(fem.form(form) if isinstance(form, ufl.Form) else form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


def assign(function: fem.Function, values: Array) -> fem.Function:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function
