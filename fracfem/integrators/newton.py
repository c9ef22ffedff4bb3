"""Newton's method for a step of a scheme with one stage."""

import time
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fracfem.algebra import residual_check
from fracfem.algebra.matrix import Matrix
from fracfem.algebra.policy import TINY, SolverError, reason_name
from fracfem.algebra.profiling import logged
from fracfem.checks import Array
from fracfem.parallel import reduce
from fracfem.semidiscrete.system import Nonlinearity, SemidiscreteSystem

_RTOL = 1e-13  # Of the residual, as for linear steps.
_STEP_RTOL = 1e-9  # Convergence is quadratic, so a Newton step this small leaves only rounding.
_LINEAR_RTOL = 1e-9  # The next iteration corrects what an inner solve leaves.
_MOST_ITERATIONS = 50  # From the state of the step before, a few are the rule.
_BACKWARD_ERROR = 1e-13  # What rounding in the assembly leaves of ‖D⁻¹r‖ / ‖w‖.


class _Stage:
    """`σ M w + K w − R(w) = rhs`, scaled so that its Jacobian has entries near 1."""

    def __init__(self, system: SemidiscreteSystem, nonlinear: Nonlinearity) -> None:
        self._system = system
        self._nonlinear = nonlinear
        self.jacobian = system.mass.blank()

    def pose(self, t: float, shift: float, rhs: Array) -> None:
        self._t = t
        self._shift = shift
        self._rhs = rhs
        self._stiffness = self._system.stiffness_at(t)
        diagonal = shift * self._system.mass.diagonal() + self._stiffness.diagonal()
        self.scale = self._system.global_size / float(reduce(self._system.comm, diagonal.sum()))
        self._linear_diagonal = self.scale * np.abs(diagonal)
        self.first: Array | None = None

    def evaluate(self, w: Array) -> Array:
        """The residual. Those of a step's `first` and `latest` calls are kept for the verdict."""
        linear = self._shift * (self._system.mass @ w) + self._stiffness @ w
        self.latest = self.scale * (linear - self._nonlinear.vector(w, self._t) - self._rhs)
        if self.first is None:
            self.first = self.latest
        return self.latest

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.evaluate(x.array_r)

    def sizes(self, w: Array) -> Array:
        """`‖D⁻¹·‖` of the latest residual, of the first and of the right side; and ‖w‖."""
        diagonal = np.maximum(self._linear_diagonal, np.abs(self.jacobian.diagonal()))
        vectors = np.array([self.latest, self.first, self.scale * self._rhs]) / diagonal
        return residual_check.norms(self._system.comm, [*vectors, w])

    def linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        terms: list[tuple[float, Matrix]] = [
            (self._shift, self._system.mass),
            (1, self._stiffness),
            (-1, self._nonlinear.tangent(x.array_r, self._t)),
        ]
        self.jacobian.set_sum(*((self.scale * factor, matrix) for factor, matrix in terms))


class NewtonSolver:
    """Solves `σ M w + K w − R(w) = rhs`, and checks each result by its true residual."""

    def __init__(self, system: SemidiscreteSystem, nonlinear: Nonlinearity) -> None:
        self._stage = _Stage(system, nonlinear)
        self._policy = replace(system.policy, symmetric=False)
        self._nonlinear = nonlinear
        self._snes = PETSc.SNES().create(system.comm)
        self._is_set_up = False
        self._x, residual = system.mass.mat.createVecs()
        self._snes.setFunction(self._stage.residual, residual)
        self._snes.setJacobian(self._stage.linearise, self._stage.jacobian.mat)
        self._snes.setTolerances(max_it=_MOST_ITERATIONS)
        self._tighten()

    @logged("Newton")
    def solve(self, t: float, shift: float, rhs: Array, guess: Array) -> Array:
        started = time.perf_counter()
        self._stage.pose(t, shift, rhs)
        self._x.array[:] = guess
        with np.errstate(all="ignore"):
            if self._policy.is_customised:
                self._stage.evaluate(guess)  # Another type of SNES need not begin at the guess.
            try:
                self._iterate()
                self._correct()
            except (SolverError, PETSc.Error) as error:
                raise self._policy.explained(error) from None
        self._policy.work.solve_seconds += time.perf_counter() - started
        self._nonlinear.require_admissible(self._x.array_r, t)
        return self._x.array.copy()

    def _tighten(self) -> None:
        self._snes.setTolerances(rtol=_RTOL, atol=TINY, stol=_STEP_RTOL)
        self._snes.getKSP().setTolerances(rtol=_LINEAR_RTOL, atol=TINY * _LINEAR_RTOL)

    def _iterate(self) -> None:
        snes = self._snes
        policy = self._policy
        work = self._policy.work
        if self._is_set_up:
            snes.solve(None, self._x)
        else:
            with policy.configuring(snes, policy.defaults(1, np.inf)):
                snes.setFromOptions()
                snes.solve(None, self._x)
            self._is_set_up = True
            work.solver = f"Newton + {residual_check.solver_name(snes.getKSP())}"
        reason = snes.getConvergedReason()
        iterations = snes.getIterationNumber()
        if reason <= 0:
            is_linear = reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
            raise SolverError(
                f"Newton's method failed after {iterations} iterations with "
                f"{reason_name(PETSc.SNES.ConvergedReason, reason)}. "
                "Take more steps, unless the solution blows up."
                + (f" {residual_check.failure(snes.getKSP())}" if is_linear else "")
            )
        work.linear_solves += iterations
        work.factorisations += iterations

    def _correct(self) -> None:
        """Iterate on, with the default tolerances from now on, while the true residual is too large."""
        is_customised = self._policy.is_customised
        # The default takes true Newton steps, so a small one shows that the error is as small.
        backward_error = _BACKWARD_ERROR if is_customised else residual_check.SLACK * _STEP_RTOL
        for corrections_left in range(residual_check.CORRECTIONS, -1, -1):
            w = self._x.array_r
            if is_customised:
                self._stage.evaluate(w)  # Nor need it end with the residual of its result.
            miss, of_guess, of_rhs, size = self._stage.sizes(w)
            floor = max(residual_check.SLACK * _RTOL * of_rhs, backward_error * size)
            if (
                miss
                <= residual_check.allowed_residual(self._snes.getTolerances()[0], of_guess, floor)
                < np.inf
            ):
                return
            if corrections_left:
                self._tighten()
                self._iterate()
        raise SolverError(
            f"Newton's method ({self._snes.getType()} + {residual_check.solver_name(self._snes.getKSP())}) "
            "does not solve the system: it reports success, but leaves a relative residual of "
            f"{miss / of_guess:.1e}. Choose other petsc_options, or take more steps."
        )
