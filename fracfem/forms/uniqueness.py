"""Whether forms with a singular mass determine u. They do not if `σM + J` is singular for every σ."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracfem import diagnostics
from fracfem.algebra.matrix import Matrix
from fracfem.algebra.properties import is_singular
from fracfem.checks import Array
from fracfem.forms.discretisation import FormDiscretisation
from fracfem.forms.reaction import FormReaction
from fracfem.laplace.time_factor import SingularAtZeroError
from fracfem.parallel import reduce

# The multiples of the balancing σ that are tried. The first is irrational, so that it meets no eigenvalue by
# chance. The second serves a mass whose diagonal does not tell its size, as in Biot's equations.
_SHIFTS = (np.e, 1e8)


def warn_if_undetermined(space: FormDiscretisation, reaction: FormReaction | None, initial: Array) -> None:
    # The test factorises, which a user who chooses another preconditioner may be unable to afford.
    if space.policy.options.get("pc_type", "lu") != "lu" or not PETSc.Sys.hasExternalPackage("mumps"):
        return
    # Irrational weights stand in for the time factors, so that no two parts cancel by chance.
    terms = [
        (np.sqrt(np.pi + index) if factor else 1.0, matrix)
        for index, (factor, matrix) in enumerate(space.stiffness_parts)
    ]
    if reaction:
        try:
            terms.append((-1.0, reaction.tangent(initial, 0.0)))
        except SingularAtZeroError:
            return
    jacobian = space.mass.blank().set_sum(*terms)
    if not np.isfinite(jacobian.mat.norm()):
        return
    shift = _balancing_shift(space.mass, jacobian, space.comm)
    matrices = (jacobian.blank().set_sum((each * shift, space.mass), (1.0, jacobian)) for each in _SHIFTS)
    if all(is_singular(matrix, space.policy) for matrix in matrices):
        diagnostics.warn(
            "The forms do not determine u: some field changes neither the mass nor the other terms, as a "
            "constant pressure or a rigid motion may. Rounding decides how much of it the result holds, and "
            "may spoil the rest. Remove it with a condition in bcs, such as the pressure at one dof."
        )


def _balancing_shift(mass: Matrix, jacobian: Matrix, comm: MPI.Comm) -> float:
    """The geometric mean of `|J_ii / M_ii|`, over the rows that have both."""
    diagonals = np.abs([jacobian.diagonal(), mass.diagonal()])
    of_jacobian, of_mass = np.log(diagonals[:, diagonals.all(axis=0)])
    total, count = reduce(comm, [np.sum(of_jacobian - of_mass), len(of_mass)])
    return float(np.exp(total / max(count, 1)))
