"""Bilinear forms to matrices."""

from dolfinx import cpp, fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fracfem.algebra.matrix import Matrix
from fracfem.algebra.profiling import logged
from fracfem.parallel import lasting


@logged("Assembly")
def assemble_into(matrix: Matrix, form: fem.Form, add: bool = False) -> Matrix:
    if not add:
        matrix.mat.zeroEntries()
    petsc.assemble_matrix(matrix.mat, form)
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
