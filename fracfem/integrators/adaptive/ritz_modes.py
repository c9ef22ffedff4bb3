"""The modes that grow or hardly decay, in a system whose spectrum is unknown (theory, eq. 8.5).

A long step damps every mode in both schemes alike, so their difference cannot reveal these.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fracfem.checks import Array
from fracfem.integrators.adaptive.stall import SHORTEST_STEP
from fracfem.integrators.radau.solver import StageSolver
from fracfem.semidiscrete.system import SemidiscreteSystem

# Each step does this many inverse iterations. The steps grow eightfold at most, so each mode gets several.
_ITERATIONS = 3
# The symbols are tabulated at this many points, about four in each decade of |z|.
_TABLE_POINTS = 400


class RitzModes:
    """Ritz pairs in the subspace of the stages, to which it adds the iterates of a random vector.

    Those find an unstable mode even while the solution holds almost none of it.
    """

    def __init__(self, system: SemidiscreteSystem, solver: StageSolver, final_time: float) -> None:
        self._system = system
        self._solver = solver
        self._moduli = np.geomspace(0.1, 10 / SHORTEST_STEP, _TABLE_POINTS) / final_time
        self._symbols = np.array([term.derivative.symbol(self._moduli) for term in system.terms])
        self._iterates = np.random.default_rng(system.comm.rank).standard_normal((1, system.size))
        self._least_stable = np.zeros((0, system.size))

    def exponents(self) -> NDArray:
        """The z with `Im z ≥ 0` for which a mode behaves like `exp(z t)`, at the step that has begun."""
        subspace = self._solver.subspace
        subspace.extend(np.vstack([self._least_stable, self._iterates]))
        if subspace.size < self._system.global_size:
            self._iterate()
            subspace.extend(self._iterates)
        inertia = subspace.inertia(self._solver.shifts)
        if not np.isfinite(subspace.jacobian).all():
            return np.zeros(0, complex)
        ratios, vectors = _eigenpairs(-subspace.jacobian, inertia)
        # Along a Ritz vector v the equation is `Σ_j φ_j(z) v*M_j v = ratio · Σ_j σ_j v*M_j v`.
        masses = np.abs(np.einsum("im,jik,km->mj", vectors.conj(), subspace.masses, vectors, optimize=True))
        tables = masses @ self._symbols / (masses @ self._solver.shifts)[:, None]
        exponents = np.array([self._root(*pair) for pair in zip(tables, ratios, strict=True)])
        worst = vectors[:, exponents.real.argmax()]
        self._least_stable = np.array([worst.real, worst.imag]) @ subspace.vectors
        return exponents

    def _iterate(self) -> None:
        iterates = [self._iterates[-1]]
        for _ in range(_ITERATIONS):
            image = self._solver.precondition(self._solver.inertia_times(iterates[-1]))
            iterates.append(image / np.linalg.norm(self._solver.scales.norms_by_part(image[None])))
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
