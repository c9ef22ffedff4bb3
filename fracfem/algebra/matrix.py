"""PETSc matrices that act on plain arrays of this rank's entries."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fracfem.algebra.profiling import logged
from fracfem.checks import Array
from fracfem.parallel import lasting

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Matrix:
    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._x, self._y = mat.createVecs()

    def apply(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], x: Array, y: Array | None = None
    ) -> Array:
        """Run a PETSc operation from x to y, on vectors that borrow the arrays' memory."""
        y = np.empty(len(x)) if y is None else y
        self._x.placeArray(x if x.flags.carray else x.copy())
        self._y.placeArray(y)
        try:
            operation(self._x, self._y)
        finally:
            self._x.resetArray()
            self._y.resetArray()
        return y

    def __matmul__(self, x: Array) -> Array:
        return self.apply(self.mat.mult, x)

    def transposed_times(self, x: Array) -> Array:
        return self.apply(self.mat.multTranspose, x)

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._y)
        return self._y.array.copy()

    def blank(self) -> "Matrix":
        """A zero matrix of the same sparsity."""
        return Matrix(self.mat.duplicate())

    @logged("Assembly")
    def assemble(self, form: fem.Form | ufl.Form, add: bool = False) -> "Matrix":
        if not add:
            self.mat.zeroEntries()
        petsc.assemble_matrix(self.mat, fem.form(form) if isinstance(form, ufl.Form) else form)
        self.mat.assemble()
        return self

    def set_sum(self, *terms: tuple[float, "Matrix"]) -> "Matrix":
        """Overwrite with a linear combination of matrices of the same sparsity."""
        self.mat.zeroEntries()
        for factor, term in terms:
            self.mat.axpy(factor, term.mat, SAME_PATTERN)
        return self

    def transposed(self) -> "Matrix":
        """In this matrix's own layout, which PETSc's transpose would not keep on several ranks."""
        result = self.blank()
        result.mat.axpy(1.0, self.mat.copy().transpose(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return result

    def restricted(self, rows: PETSc.IS | None, reuse: "Matrix | None" = None) -> "Matrix":
        """The block of these rows and the same columns. With no `rows`, the matrix itself."""
        if rows is None:
            return self
        block = self.mat.createSubMatrix(rows, rows, reuse and reuse.mat)
        return reuse or Matrix(block)


@logged("Assembly")
def mass_matrix(form: fem.Form, consistent_share: float) -> Matrix:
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
    if consistent_share < 1:
        lumped = mat.getRowSum()
        lumped.scale(1 - consistent_share)
        mat.scale(consistent_share)
        mat.setDiagonal(lumped, PETSc.InsertMode.ADD_VALUES)
    return Matrix(mat)
