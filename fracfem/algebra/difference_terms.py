"""The difference form of a matrix on complex vectors, with the sizes of its terms."""

import numpy as np
from numpy.typing import NDArray

from fracfem.algebra.difference_form import DifferenceForm
from fracfem.checks import Array


class DifferenceTerms(DifferenceForm):
    def with_moduli(self, vector: NDArray) -> tuple[NDArray, Array]:
        """`K x`, and in each row the sum of the moduli of its terms, which sets its rounding."""
        size = len(vector)
        real = self._entries * self._differences(vector.real)
        imaginary = self._entries * self._differences(vector.imag)
        exchange = np.bincount(self._rows, real, size) + 1j * np.bincount(self._rows, imaginary, size)
        moduli = np.bincount(self._rows, np.abs(real) + np.abs(imaginary), size)
        own = self._row_sums * vector
        return exchange + own, moduli + np.abs(own)
