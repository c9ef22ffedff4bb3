"""The largest eigenvalues that Krylov's bound needs, for a definite mass matrix (theory, eq. 8.3)."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fracfem.algebra.matrix import Matrix
from fracfem.algebra.properties import random_vector
from fracfem.checks import Array
from fracfem.parallel import reduce
from fracfem.semidiscrete.system import SpectrumBounds

# After this many power iterations, an eigenvalue `_MARGIN` times the estimate would have gained 4¹⁰ ≈ 1e6 on
# the others. A random vector holds far more of it than that.
_ITERATIONS = 10
_MARGIN = 4.0
# The least eigenvalue is unknown. A smaller shift than this fraction of the largest could leave `σM + K`
# singular to rounding, so it is used only once a slower mode has been found.
_LOWEST_FRACTION = 1e-10

type VectorMap = Callable[[Array], Array]


def spectrum_bounds(stiffness: Matrix, mass: Matrix, solve_mass: VectorMap | None) -> SpectrumBounds:
    """Without `solve_mass`, M is so near its diagonal that the diagonals tell."""
    comm = mass.mat.comm.tompi4py()
    high = 2 * float(reduce(comm, (stiffness.diagonal() / mass.diagonal()).max(initial=0), MPI.MAX))
    if high == 0:
        return SpectrumBounds(1.0, 1.0)  # K is 0, and any shift serves.
    if solve_mass:
        high = max(high, _largest_eigenvalue(stiffness.__matmul__, mass, solve_mass))
    return SpectrumBounds(_LOWEST_FRACTION * high, high)


def norm_gains(gram: Matrix, masks: Array, mass: Matrix, solve_mass: VectorMap) -> Array:
    """For each part, a c with `‖w‖_p ≤ c √(wᵀM w)`."""
    squares = [
        _largest_eigenvalue(lambda w, mask=mask: mask * (gram @ w), mass, solve_mass) for mask in masks
    ]
    return np.sqrt(_MARGIN * np.array(squares))


def _largest_eigenvalue(operator: Callable[..., Array], mass: Matrix, solve_mass: VectorMap) -> float:
    """That of `M⁻¹A` for a semidefinite A, from below, by power iteration."""
    comm = mass.mat.comm.tompi4py()
    vector = random_vector(mass) / np.sqrt(mass.diagonal())
    for _ in range(_ITERATIONS):
        moments = operator(vector)
        vector = solve_mass(moments)
        growth = float(np.sqrt(reduce(comm, vector @ moments)))
        if growth == 0:
            break
        vector /= growth
    return growth
