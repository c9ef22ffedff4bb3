"""A rough solution of degree 2 that factorises only matrices of degree 1 (theory, section 10).

On a large plane mesh, a run of degree 2 costs several whole fits of degree 1. Most such meshes are far finer
than the data need, and a rough estimate of their error is enough to show that.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fracfem.algebra.linear import ShiftedSolver
from fracfem.algebra.matrix import Matrix
from fracfem.checks import Array
from fracfem.fitting.subspace import Subspace
from fracfem.integrators.interface import Outcome, Report
from fracfem.results.solution import Solution
from fracfem.solve import Job
from fracfem.space.system import System

# Below this number of unknowns, a whole run of degree 2 takes well under a second.
_LEAST_UNKNOWNS = 5e4
# One shift serves times over which φ(1/t) changes by this factor.
_SHIFT_SPAN = 100.0
# A shift lies this far above φ(1/t) at the middle of its times, as those of `Krylov` do (theory, eq. 3.8).
_SHIFT_FACTOR = 3.0
# This many vectors for each shift leave an error of about 1e-5 at the order 1/2, and twice as many at 1.
_VECTORS_PER_ORDER = 12
_LEAST_VECTORS = 6


def two_level_solution(job: Job) -> Solution | None:
    """None unless the job is a large symmetric one of degree 2 in the plane, which `Krylov` takes.

    Its vectors are those of a rational Krylov space, but each solve is a single two-level cycle. Its errors
    mostly add to its difference from the solution of degree 1, and so make a mesh look worse than it is.
    """
    system = job.run.system
    if not isinstance(system, System) or system.method.degree != 2 or system.policy.dim != 2:
        return None
    is_plain = system.structure.is_symmetric and system.derivative.highest_order <= 1
    if not (is_plain and system.global_size > _LEAST_UNKNOWNS and not system.policy.is_customised):
        return None
    if job.integrator.reusable_basis() is None or (prolongation := system.policy.prolongation()) is None:
        return None
    data = [system.mass @ system.initial, *(moments for _, moments in system.load.separable)]
    data = [moments for moments in data if system.comm.allreduce(bool(moments.any()))]
    count = max(round(_VECTORS_PER_ORDER * system.derivative.highest_order), _LEAST_VECTORS)
    subspace = Subspace(system.comm, system.size, job.run.times)
    for shift in _shifts(system, job.run.times):
        cycle = _TwoLevelCycle(system, prolongation, shift)
        for moments in data:
            at_degree_1 = cycle.at_degree_1(moments)
            subspace.add(cycle.improved(at_degree_1, moments)[None])
            for _ in range(count - 1):
                rhs = system.mass @ subspace.newest
                subspace.add(cycle.improved(cycle.at_degree_1(rhs), rhs)[None])
            # The cycle's error at a rough datum must not spoil the smooth part, so that gets its own vector.
            subspace.add(at_degree_1[None])
    if not subspace:
        return None
    return job.solution(Outcome(subspace.trajectory(system), Report("two levels", len(subspace))))


def _shifts(system: System, times: Array) -> Array:
    high, low = system.derivative.symbol(1 / times[times > 0][[0, -1]])
    count = max(int(np.ceil(np.log(high / low) / np.log(_SHIFT_SPAN))), 1)
    return _SHIFT_FACTOR * np.geomspace(high, low, 2 * count + 1)[1::2]


class _TwoLevelCycle:
    """An approximate inverse of `A = σM + K`: a solve at degree 1, Gauss–Seidel, and that solve again."""

    def __init__(self, system: System, prolongation: PETSc.Mat, shift: float) -> None:
        self._matrix = system.mass.blank().set_sum((shift, system.mass), (1.0, system.stiffness_at(0.0)))
        self._prolongation = prolongation
        coarse = Matrix(self._matrix.mat.ptap(prolongation))
        policy = replace(system.policy, size=prolongation.getSize()[1], prolongation=lambda: None)
        self._coarse_solver = ShiftedSolver(policy, [coarse], _LEAST_VECTORS).prepare(0.0, coarse)
        self._coarse, self._fine = prolongation.createVecs()

    def improved(self, at_degree_1: Array, rhs: Array) -> Array:
        solution = at_degree_1.copy()
        solution += self._matrix.apply(self._smooth, rhs - self._matrix @ solution)
        return solution + self.at_degree_1(rhs - self._matrix @ solution)

    def _smooth(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        kind = PETSc.Mat.SORType
        self._matrix.mat.SOR(
            residual, correction, sortype=kind.LOCAL_SYMMETRIC_SWEEP | kind.ZERO_INITIAL_GUESS
        )

    def at_degree_1(self, rhs: Array) -> Array:
        self._fine.array[:] = rhs
        self._prolongation.multTranspose(self._fine, self._coarse)
        self._coarse.array[:] = self._coarse_solver.solve(self._coarse.array.copy())
        self._prolongation.mult(self._coarse, self._fine)
        return self._fine.array.copy()
