"""The modes that grow or hardly decay, in a system whose spectrum is unknown (theory, eq. 8.5).

A long step damps every mode in both schemes alike, so their difference cannot reveal these.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fracfem.checks import Array
from fracfem.integrators.radau.growth import inverse_times
from fracfem.integrators.radau.linearisation import Linearisation
from fracfem.integrators.radau.scales import PartScales
from fracfem.integrators.radau.subspace import Subspace
from fracfem.semidiscrete.system import SemidiscreteSystem

# Each step does this many inverse iterations. The steps grow eightfold at most, so each mode gets several.
_ITERATIONS = 3
# A mode counts as growing if it gains this many e-foldings in the rest of the run.
_LEAST_E_FOLDINGS = 0.5


class RitzModes:
    """Ritz pairs in the span of the solution, the last step's modes and the iterates of a random vector.

    Those find an unstable mode even while the solution holds almost none of it.
    """

    def __init__(
        self, system: SemidiscreteSystem, linear: Linearisation, scales: PartScales, final_time: float
    ) -> None:
        self._system = system
        self._linear = linear
        self._scales = scales
        self._subspace = Subspace(system)
        self._moduli = inverse_times(final_time)
        self._symbols = np.array([term.derivative.symbol(self._moduli) for term in system.terms])
        self._iterates = np.random.default_rng(system.comm.rank).standard_normal((1, system.size))
        self._least_stable = np.zeros((0, system.size))

    def __call__(self, seeds: Array, length: float, remaining: float) -> tuple[float, NDArray]:
        """`φ(|z|)` for the fastest mode that grows much in the `remaining` time, or else 0; and all z."""
        exponents = self._exponents(seeds)
        growing = exponents[exponents.real * remaining > _LEAST_E_FOLDINGS]
        return float(self._system.derivative.symbol(np.abs(growing)).max(initial=0)), exponents

    def _exponents(self, seeds: Array) -> NDArray:
        """The z with `Im z ≥ 0` for which a mode behaves like `exp(z t)`, at the step that has begun."""
        subspace = self._subspace
        subspace.restart(self._linear.diagonal, self._linear.operators[-1:], seeds)
        subspace.extend(np.vstack([self._least_stable, self._iterates]))
        if subspace.size < self._system.global_size:
            self._iterate()
            subspace.extend(self._iterates)
        inertia = subspace.inertia(self._linear.shifts)
        if not np.isfinite(subspace.jacobian).all():
            return np.zeros(0, complex)
        ratios, vectors = _eigenpairs(-subspace.jacobian, inertia)
        # Along a Ritz vector v the equation is `Σ_j φ_j(z) v*M_j v = ratio · Σ_j σ_j v*M_j v`.
        masses = np.abs(np.einsum("im,jik,km->mj", vectors.conj(), subspace.masses, vectors, optimize=True))
        tables = masses @ self._symbols / (masses @ self._linear.shifts)[:, None]
        exponents = np.array([self._root(*pair) for pair in zip(tables, ratios, strict=True)])
        worst = vectors[:, exponents.real.argmax()]
        self._least_stable = np.array([worst.real, worst.imag]) @ subspace.vectors
        return exponents

    def _iterate(self) -> None:
        iterates = [self._iterates[-1]]
        for _ in range(_ITERATIONS):
            image = self._linear.solve(self._linear.inertia_times(iterates[-1]))
            iterates.append(image / np.linalg.norm(self._scales.norms_by_part(image[None])))
        self._iterates = np.array(iterates[1:])

    def _root(self, table: Array, value: complex) -> complex:
        """Solve `ψ(z) = value`, from a `table` of ψ on the real axis, as if ψ were locally a power."""
        above = int(np.searchsorted(table, abs(value)))
        if not 0 < above < len(table):  # The mode is too slow to matter, or follows the data at once.
            return -self._moduli[min(above, len(table) - 1)]
        low, high = self._moduli[above - 1 : above + 1]
        order = np.log(table[above] / table[above - 1]) / np.log(high / low)
        modulus = low * (abs(value) / table[above - 1]) ** (1 / order)
        return modulus * np.exp(1j * min(abs(np.angle(value)) / order, np.pi))


def _eigenpairs(matrix: Array, inertia: Array) -> tuple[NDArray, NDArray]:
    """LAPACK does not scale a pencil, and a coupling of parts in unlike units would then pass for growth."""
    sizes = np.abs(matrix) + np.abs(inertia)
    scales = linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    similarity = scales / scales[:, None]
    values, vectors = linalg.eig(similarity * matrix, similarity * inertia)
    vectors = scales[:, None] * vectors
    return values, vectors / np.linalg.norm(vectors, axis=0)
