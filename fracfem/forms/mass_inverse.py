"""Solving with a user's mass matrix, which may be as stiff as a viscous form, nonsymmetric or singular."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fracfem.algebra import properties
from fracfem.algebra.linear import MassSolver, ShiftedSolver
from fracfem.algebra.matrix import Matrix
from fracfem.algebra.policy import SolverError, SolverPolicy, Work
from fracfem.checks import Array
from fracfem.parallel import reduce

# Beyond this condition number, after diagonal scaling, the least eigenvalue may be rounding.
_SINGULAR = 1e13


class MassInverse:
    """The dofs whose rows are 0, as in a mixed form, are left out. `policy` is that for a general matrix.

    Attributes:
        exists: Whether the other dofs have an invertible block with a positive diagonal.
        is_regular: Whether moreover no row is 0.
        is_definite: Whether moreover the matrix is symmetric and positive definite.
    """

    def __init__(
        self, mass: Matrix, masks: Array, policy: SolverPolicy, is_gram: bool, keeps_tails: bool
    ) -> None:
        """If the matrix `is_gram`, it is a multiple of the L² product, and needs no tests."""
        self._masks = masks
        self._keeps_tails = keeps_tails
        self._work = policy.work
        self._policy = replace(policy, options={}, work=Work())
        self._solve: Callable[[Array], Array] = MassSolver(mass, self._policy.work, self._keeps_tails)
        self._has_mass: Array | float = 1.0
        self.exists = self.is_regular = self.is_definite = True
        if not is_gram:
            self._examine(mass)

    def __call__(self, moments: Array) -> Array:
        moments = self._has_mass * moments
        if not reduce(self._policy.comm, moments.any()):
            return moments
        self._work.mass_solves += 1
        return self._solve(moments)

    def _examine(self, mass: Matrix) -> None:
        comm = self._policy.comm
        has_mass = mass.row_maxima() > 0
        self._has_mass = has_mass.astype(float)
        is_complete = bool(reduce(comm, has_mass.all(), MPI.MIN))
        if not is_complete:
            mass = Matrix(mass.mat.copy())
            mass.set_diagonal(np.where(has_mass, mass.diagonal(), 1.0))
        is_definite = False
        self.exists = bool(reduce(comm, (mass.diagonal() > 0).all(), MPI.MIN))
        if self.exists:
            is_definite = self._choose_solver(mass)
            self.exists = self._condition_number(mass) < _SINGULAR
        self.is_regular = self.exists and is_complete
        self.is_definite = self.is_regular and is_definite

    def _choose_solver(self, mass: Matrix) -> bool:
        """Tells whether the matrix is symmetric and semidefinite."""
        is_symmetric = properties.is_symmetric(mass, self._masks)
        if is_symmetric and properties.is_well_conditioned(mass):
            self._solve = MassSolver(mass, self._policy.work, self._keeps_tails)
            return True
        is_semidefinite = is_symmetric and properties.is_semidefinite(mass, self._policy)
        solver = ShiftedSolver(replace(self._policy, symmetric=is_semidefinite), [mass], solves=1)
        self._solve = solver.prepare(1.0, mass.blank()).solve
        return is_semidefinite

    def _condition_number(self, mass: Matrix) -> float:
        """A lower bound, by two inverse iterations. The first brings out any null vector."""
        roots = np.sqrt(mass.diagonal())
        vector = properties.random_vector(mass)
        try:
            for _ in range(2):
                vector /= np.sqrt(reduce(self._policy.comm, vector @ vector))
                vector = roots * self._solve(roots * vector)
        except SolverError:
            return np.inf
        return float(np.sqrt(reduce(self._policy.comm, vector @ vector)))
