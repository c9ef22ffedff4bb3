"""Bilinear forms to matrices."""

import numpy as np
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from fracfem.algebra.matrix import Matrix
from fracfem.algebra.profiling import logged
from fracfem.checks import Array
from fracfem.parallel import lasting


@logged("Assembly")
def assemble_into(matrix: Matrix, form: fem.Form, add: bool = False) -> Matrix:
    if not add:
        matrix.mat.zeroEntries()
    petsc.assemble_matrix(matrix.mat, form)
    matrix.mat.assemble()
    return matrix


def assemble_lumped_into(matrix: Matrix, form: fem.Form, add: bool = False) -> Matrix:
    """Like `assemble_into`, with the sum of each row on its diagonal."""
    consistent = assemble_into(matrix.blank() if add else matrix, form)
    sums = consistent @ np.ones(matrix.mat.getLocalSize()[0])
    consistent.mat.zeroEntries()
    matrix.set_diagonal(matrix.diagonal() + sums)
    return matrix


class CellMatrices:
    """The `values` of a form on a discontinuous space, by (own cell, test function, trial function)."""

    def __init__(self, form: fem.Form) -> None:
        self._form = form
        self._matrix = fem.create_matrix(form)
        topology = form.mesh.topology
        dofs = form.function_spaces[0].dofmap.map()[: topology.index_map(topology.dim).size_local]
        # A row holds the dofs of its own cell alone, in increasing order.
        self._positions = self._matrix.indptr[dofs][:, :, None] + dofs.argsort().argsort()[:, None, :]
        self.assemble()

    @logged("Assembly")
    def assemble(self) -> None:
        self._matrix.set_value(0.0)
        fem.assemble_matrix(self._matrix, self._form)
        self.values = self._matrix.data[self._positions]


def assemble_cell_matrices(matrix: Matrix, dofs: NDArray, values: Array) -> Matrix:
    """Overwrite with the sum of the cells' matrices. `dofs` holds the global numbers, by (cell, node)."""
    matrix.mat.zeroEntries()
    if len(dofs):
        matrix.mat.setValuesRCV(dofs, dofs, values.reshape(len(dofs), -1), PETSc.InsertMode.ADD_VALUES)
    matrix.mat.assemble()
    return matrix


@logged("Assembly")
def mass_matrix(form: fem.Form, consistent_fraction: float) -> Matrix:
    """`θ M + (1 − θ) diag(M 1)` for a form's M. It keeps its zeros, and so has the sparsity of all others."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    # Only this call takes a communicator. Python never frees its result, so a copy takes its place.
    original = cpp.la.petsc.create_matrix(lasting(form.mesh.comm), pattern, None)
    del pattern
    petsc.assemble_matrix(original, form)
    original.assemble()
    mat = original.duplicate(copy=True)
    original.destroy()
    if consistent_fraction < 1:
        lumped = mat.getRowSum()
        lumped.scale(1 - consistent_fraction)
        mat.scale(consistent_fraction)
        mat.setDiagonal(lumped, PETSc.InsertMode.ADD_VALUES)
    return Matrix(mat)
