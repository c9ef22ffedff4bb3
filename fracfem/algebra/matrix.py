"""PETSc matrices that act on plain arrays of this rank's entries."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fracfem.checks import Array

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

    def times_rows(self, rows: Array) -> Array:
        """The product with each row."""
        products = np.empty(rows.shape)
        for row, product in zip(rows, products, strict=True):
            self.apply(self.mat.mult, row, product)
        return products

    def transposed_times(self, x: Array) -> Array:
        return self.apply(self.mat.multTranspose, x)

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._y)
        return self._y.array.copy()

    def row_maxima(self) -> Array:
        """The largest modulus in each of this rank's rows."""
        return self._over_rows(np.maximum)

    def absolute_row_sums(self) -> Array:
        return self._over_rows(np.add)

    def _over_rows(self, combine: np.ufunc) -> Array:
        """No row is empty, since each pattern holds the diagonal."""
        starts, _, values = self.mat.getValuesCSR()
        return combine.reduceat(np.abs(values), starts[:-1]) if len(values) else np.zeros(0)

    def set_diagonal(self, values: Array) -> None:
        self._y.array[:] = values
        self.mat.setDiagonal(self._y)

    def with_scaled_rows(self, factors: Array) -> "Matrix":
        result = Matrix(self.mat.copy())
        self._y.array[:] = factors
        result.mat.diagonalScale(self._y)
        return result

    def blank(self) -> "Matrix":
        """A zero matrix of the same sparsity."""
        return Matrix(self.mat.duplicate())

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
