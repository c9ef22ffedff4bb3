"""Newton's method with a line search, by PETSc's SNES, on plain arrays."""

from collections.abc import Callable

from petsc4py import PETSc

from fracfem.algebra.callbacks import reraising_callback_errors
from fracfem.checks import Array

# A few iterations are the rule. From far away, each gains only a factor of 3/2 on a cubic.
_MOST_ITERATIONS = 60


class DampedNewton:
    """Solves `residual(x) = 0`, where `linearise(x)` brings `jacobian` up to date.

    The caller chooses the linear solver and the tolerances on `snes`, and judges the result.
    """

    def __init__(
        self, residual: Callable[[Array], Array], linearise: Callable[[Array], None], jacobian: PETSc.Mat
    ) -> None:
        self._x, residual_vector = jacobian.createVecs()
        self.snes = PETSc.SNES().create(jacobian.comm)
        self.snes.setFunction(lambda snes, x, out: out.setArray(residual(x.array_r)), residual_vector)
        self.snes.setJacobian(lambda snes, x, *matrices: linearise(x.array_r), jacobian)
        self.snes.setTolerances(max_it=_MOST_ITERATIONS)

    def solve(self, guess: Array) -> Array:
        """The last iterate, whether or not it has converged."""
        self._x.array[:] = guess
        with reraising_callback_errors():
            self.snes.solve(None, self._x)
        return self._x.array.copy()
