"""Solving with a complex shift in real PETSc."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fracfem.algebra.callbacks import reraising_callback_errors
from fracfem.algebra.linear import ShiftedSolver
from fracfem.algebra.policy import SolverError, reason_name
from fracfem.checks import Array
from fracfem.semidiscrete.system import SemidiscreteSystem

# The system is solved as well as the steppers' are.
_RTOL = 1e-13
# GMRES needs some tens of iterations on any mesh, so only a stalled one ends here.
_MOST_ITERATIONS = 500


class _PreconditionedOperator:
    """`(|μ| M + K)⁻¹ (μ M + K)` on vectors that hold the real parts, then the imaginary ones."""

    def __init__(self, system: SemidiscreteSystem, solver: ShiftedSolver, shift: complex) -> None:
        self._mass = system.mass
        self._solver = solver
        self._excess = shift - abs(shift)

    def precondition(self, z: NDArray) -> Array:
        return np.r_[self._solver.solve(z.real), self._solver.solve(z.imag)]

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        real, imaginary = self._mass.times_rows(x.array_r.reshape(2, -1))
        y.array[:] = x.array_r + self.precondition(self._excess * (real + 1j * imaginary))


def solve_complex_shift(
    system: SemidiscreteSystem, solver: ShiftedSolver, shift: complex, rhs: NDArray
) -> NDArray:
    """Solve `(μ M + K) x = rhs` for Re μ > 0, by GMRES around the real solver for `|μ| M + K`.

    The eigenvalues `(μ + λ)/(|μ| + λ)` lie on the chord from μ/|μ| to 1, so the mesh does not slow it.
    """
    operator = _PreconditionedOperator(system, solver.prepare(abs(shift), system.stiffness_at(0.0)), shift)
    sizes = (2 * system.size, 2 * system.global_size)
    mat = PETSc.Mat().createPython((sizes, sizes), operator, system.comm)
    mat.setUp()
    x, b = mat.createVecs()
    b.array[:] = operator.precondition(rhs)
    ksp = PETSc.KSP().create(system.comm)
    ksp.setOperators(mat)
    ksp.setType("gmres")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=_RTOL, atol=0, max_it=_MOST_ITERATIONS)
    with reraising_callback_errors():
        ksp.solve(b, x)
    if (reason := ksp.getConvergedReason()) <= 0:
        raise SolverError(
            f"The space-time solve failed with {reason_name(PETSc.KSP.ConvergedReason, reason)}."
        )
    real, imaginary = np.split(x.array, 2)
    return real + 1j * imaginary
