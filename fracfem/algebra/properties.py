"""Tests of an assembled matrix: whether it is symmetric, definite, singular, or a multiple of another.

`masks` is 1 where an entry of a vector belongs to a part of the space, and 0 elsewhere, by (part, entry).
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fracfem.algebra.linear import ShiftedSolver
from fracfem.algebra.matrix import Matrix
from fracfem.algebra.policy import SolverError, SolverPolicy, Work
from fracfem.checks import Array
from fracfem.parallel import reduce

# Assembly leaves an entry uncertain by about this fraction of the largest in its row.
_ROUNDING = 2e-14
# Diagonal scaling lets CG solve with a mass matrix of any usual degree in fewer iterations than this.
_JACOBI_ITERATIONS = 300
# Multigrid that has not converged after this many iterations does not suit the matrix.
_MULTIGRID_ITERATIONS = 500
# A random vector of n entries holds about n^(−1/2) of each eigenvector, which is far more than this.
_RESIDUAL = 1e-10
# A pass of iterative refinement leaves at most eps times the condition number of an error. So one that leaves
# more than this shows a condition number above 1e13.
_STALLED = 1e-3


def random_vector(matrix: Matrix) -> Array:
    """The same in each run on the same ranks."""
    first, last = matrix.mat.getOwnershipRange()
    return np.random.default_rng(first).standard_normal(last - first)


def _everywhere(matrix: Matrix, holds: NDArray[np.bool_]) -> bool:
    return bool(reduce(matrix.mat.comm.tompi4py(), holds.all(), MPI.MIN))


def _is_close(matrix: Matrix, other: Matrix, masks: Array, factor: float = 1.0) -> bool:
    """Each part has its own unit, so a coupling of two may matter however small it is in its rows."""
    difference = matrix.blank().set_sum((1.0, matrix), (-factor, other))
    if not _everywhere(matrix, difference.row_maxima() <= _ROUNDING * matrix.row_maxima()):
        return False
    if len(masks) == 1:
        return True
    return bool((_block_maxima(difference, masks) <= _ROUNDING * _block_maxima(matrix, masks)).all())


def _block_maxima(matrix: Matrix, masks: Array) -> Array:
    """The largest modulus, by (part of the column, part of the row)."""
    maxima = []
    for mask in masks:
        columns = Matrix(matrix.mat.copy())
        factors = columns.mat.createVecRight()
        factors.array[:] = mask
        columns.mat.diagonalScale(R=factors)
        maxima.append((masks * columns.row_maxima()).max(axis=1, initial=0))
        columns.mat.destroy()
    return reduce(matrix.mat.comm.tompi4py(), maxima, MPI.MAX)


def is_symmetric(matrix: Matrix, masks: Array) -> bool:
    return _is_close(matrix, matrix.transposed(), masks)


def multiple_of(matrix: Matrix, other: Matrix, masks: Array) -> float | None:
    """The c > 0 with `matrix = c · other`, if there is one."""
    trace, other_trace = reduce(matrix.mat.comm.tompi4py(), [matrix.diagonal().sum(), other.diagonal().sum()])
    factor = float(trace / other_trace) if other_trace else 0.0
    return factor if factor > 0 and _is_close(matrix, other, masks, factor) else None


def is_well_conditioned(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is positive definite, and near enough to its diagonal for Jacobi's CG."""
    return _everywhere(matrix, matrix.diagonal() > 0) and _cg_converges(matrix, "jacobi", _JACOBI_ITERATIONS)


def is_semidefinite(matrix: Matrix, policy: SolverPolicy) -> bool:
    """Whether a symmetric matrix is proved to have no negative eigenvalue beyond rounding."""
    diagonal = matrix.diagonal()
    if _everywhere(matrix, 2 * diagonal >= (1 - _ROUNDING) * matrix.absolute_row_sums()):
        return True  # By Gershgorin's theorem.
    shifted = Matrix(matrix.mat.copy())
    # Only the diagonal gives a row a size that does not depend on the units of the other unknowns.
    shifted.set_diagonal(np.where(matrix.row_maxima() > 0, (1 + _ROUNDING) * diagonal, 1.0))
    if not _everywhere(matrix, shifted.diagonal() > 0):
        return False
    if policy.prefers_factors and PETSc.Sys.hasExternalPackage("mumps"):
        return _has_positive_pivots(shifted)
    return _cg_converges(shifted, "gamg", _MULTIGRID_ITERATIONS)


def is_singular(matrix: Matrix, policy: SolverPolicy) -> bool:
    """Rounding may let a singular matrix be factorised, but iterative refinement then stalls."""
    solver = ShiftedSolver(replace(policy, options={}, work=Work()), [matrix], solves=1)
    error = random_vector(matrix)
    sizes = []
    try:
        error -= solver.prepare(1.0, matrix.blank()).solve(matrix @ error)
        for _ in range(3):
            error -= solver.solve_unchecked(matrix @ error)
            sizes.append(np.sqrt(reduce(policy.comm, error @ error)))
    except SolverError:
        return True
    return bool(sizes[2] > _STALLED**2 * sizes[0])


def _cg_converges(matrix: Matrix, preconditioner: str, iterations: int) -> bool:
    """CG stops at a direction of negative energy. Until then it shrinks no mode whose eigenvalue is ≤ 0."""
    ksp = PETSc.KSP().create(matrix.mat.comm)
    ksp.setOperators(matrix.mat)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(rtol=_RESIDUAL, atol=0, max_it=iterations)
    matrix.apply(ksp.solve, random_vector(matrix) * np.sqrt(matrix.diagonal()))
    has_converged = ksp.getConvergedReason() > 0
    ksp.destroy()
    return has_converged


def _has_positive_pivots(matrix: Matrix) -> bool:
    """By Sylvester's law, the pivots of `LDLᵀ` have the signs of the eigenvalues."""
    matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(matrix.mat.comm)
    pc.setOperators(matrix.mat)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not count its pivots.
    factor.setMumpsIcntl(31, 1)  # The factors themselves are not kept.
    pc.setUp()
    is_definite = factor.getMumpsInfog(1) >= 0 and factor.getMumpsInfog(12) == 0
    pc.destroy()
    return is_definite
