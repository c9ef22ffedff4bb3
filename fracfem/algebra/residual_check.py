"""Whether a solver has solved its system, and if not, why.

A positive reason from PETSc may only mean that the iterations were done, or that some other norm is small.
So the check rests on the true residual r, as `‖D⁻¹r‖` with D the matrix's diagonal. That has the units of
the solution, and weighs all regions alike whatever their coefficients and cells.
"""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracfem.algebra.policy import reason_name
from fracfem.checks import Array
from fracfem.parallel import reduce

# A sound solver that stopped early needs one more solve, so one that needs more than this is not sound.
CORRECTIONS = 3
# The true residual may exceed the tolerance by this factor, since PETSc tests it in another norm.
SLACK = 100
# Whatever the tolerance, a solve may leave only this fraction of the initial residual, as steps add them up.
_LOOSEST = 1e-6
# A smaller residual always passes. This is far enough above `TINY` for any scaling by D.
_NEGLIGIBLE = 1e-100

_MUMPS_CAUSES = {
    (-8, -9, -14, -15, -17, -20): "its workspace is too small, which mat_mumps_icntl_14 raises",
    (-5, -7, -13): "it ran out of memory",
    (-19,): "it needs more memory than mat_mumps_icntl_23 allows",
    (-6, -10): "the matrix is singular",
    (-40,): "the matrix is not positive definite",
}


def norms(comm: MPI.Comm, vectors: Iterable[Array]) -> Array:
    return np.sqrt(reduce(comm, [vector @ vector for vector in vectors]))


def allowed_residual(rtol: float, initial_norm: float, floor: float) -> float:
    """What a solve with the tolerance `rtol` may leave. Below `floor`, any residual will do.

    It is relative to the residual of the guess, which is the state of the step before. Relative to the right
    side, short steps would pass with no iteration, and the solution would stand still.
    """
    return max(min(SLACK * rtol, _LOOSEST) * initial_norm, floor, _NEGLIGIBLE)


def solver_name(ksp: PETSc.KSP) -> str:
    return f"{ksp.getType()} + {ksp.getPC().getType()}"


def failure(ksp: PETSc.KSP) -> str:
    """Why a linear solve has ended with a negative reason."""
    reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
    return (
        f"The linear solve failed after {ksp.getIterationNumber()} iterations with {reason} "
        f"({solver_name(ksp)}). {_mumps_failure(ksp.getPC())}Choose another solver through petsc_options."
    )


def _mumps_failure(pc: PETSc.PC) -> str:
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return ""
    factor = pc.getFactorMatrix()
    code = factor.getMumpsInfog(1)
    detail = factor.getMumpsInfog(2)
    if code >= 0:
        return ""
    cause = "".join(f": {cause}" for codes, cause in _MUMPS_CAUSES.items() if code in codes)
    return f"MUMPS gave INFOG(1) = {code} and INFOG(2) = {detail}{cause}. "
