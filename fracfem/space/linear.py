"""Linear solvers for `σ M + K`: their defaults, their reuse, and the check of every solve."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracfem import checks
from fracfem.checks import Array
from fracfem.parallel import reduce
from fracfem.space.matrix import Matrix

_PREFIXES = (f"fracfem{number}_" for number in count())
# PETSc's own factors solve fastest; MUMPS factorises large and 3D matrices faster, and runs in parallel.
_NATIVE = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
_MUMPS = {"pc_factor_mat_solver_type": "mumps"}
_MULTIGRID = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": False}


class SolverError(RuntimeError):
    """A linear or nonlinear solve has failed."""


@dataclass
class Work:
    """What the solvers of one run have done."""

    linear_solves: int = 0
    mass_solves: int = 0
    factorisations: int = 0
    solve_seconds: float = 0.0
    factor_seconds: float = 0.0
    solver: str = ""


@dataclass(frozen=True)
class SolverPolicy:
    """What the choice of a solver depends on."""

    comm: MPI.Comm
    dim: int
    size: int
    symmetric: bool
    options: Mapping[str, Any]
    work: Work = field(default_factory=Work)

    def defaults(self, solves: int, condition: float) -> dict[str, Any]:
        """For so many solves with one matrix, whose condition number after diagonal scaling is about this."""
        factor = "cholesky" if self.symmetric else "lu"
        krylov = {"ksp_type": "cg" if self.symmetric else "gmres"}
        if "pc_type" in self.options:
            return krylov | {"pc_factor_zeropivot": 1e-300}
        largest_direct = {1: np.inf, 2: 2e6, 3: 1e5 if solves > 100 else 8e3}[self.dim]
        if self.size > largest_direct or (self.dim == 3 and self.size > 8e3 and condition < 30):
            return krylov | ({"pc_type": "jacobi"} if condition < 100 and self.symmetric else _MULTIGRID)
        direct: dict[str, Any] = {"ksp_type": "preonly", "pc_type": factor}
        is_small = self.size < {1: np.inf, 2: 3e5 if solves > 100 else 5e4, 3: 3e3}[self.dim]
        if self.comm.size == 1 and (is_small or not PETSc.Sys.hasExternalPackage("mumps")):
            return direct | _NATIVE
        if self.size < 2e4 and is_small:  # Each rank solves all of it sooner than they could share it.
            whole = {f"redundant_{name}": value for name, value in (direct | _NATIVE).items()}
            return direct | {"pc_type": "redundant"} | whole
        if self.dim == 2 and solves <= 100:  # A quick ordering, with a little more fill.
            direct |= {"mat_mumps_icntl_7": 0}
        return direct | _MUMPS if PETSc.Sys.hasExternalPackage("mumps") else krylov | _MULTIGRID

    @contextmanager
    def configuring(self, solver: PETSc.KSP | PETSc.SNES, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Hold the options in PETSc's database while the block sets the solver up and first uses it."""
        prefix = solver.getOptionsPrefix() or next(_PREFIXES)
        solver.setOptionsPrefix(prefix)
        database, options = PETSc.Options(prefix), {**defaults, **self.options}
        for name, value in options.items():
            database[name] = value
        try:
            yield
            if unused := [name for name in self.options if not PETSc.Options().used(prefix + name)]:
                checks.warn(f"PETSc did not use these petsc_options: {', '.join(unused)}.", UserWarning)
        except PETSc.Error as error:
            raise SolverError(f"PETSc failed with the options {options}:\n{error}") from None
        finally:
            for name in options:
                del database[name]


def reason_name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def _checked_solve(ksp: PETSc.KSP, matrix: Matrix, rhs: Array, solution: Array) -> Array:
    with matrix.as_vecs(rhs, solution) as (b, x):
        ksp.solve(b, x)
        reason = ksp.getConvergedReason()
        if reason <= 0:
            raise SolverError(
                f"The linear solve failed after {ksp.getIterationNumber()} iterations with "
                f"{reason_name(PETSc.KSP.ConvergedReason, reason)} "
                f"({ksp.getType()}, {ksp.getPC().getType()}). Choose another solver through petsc_options."
            )
        if not np.isfinite(x.norm(PETSc.NormType.NORM_1)):
            raise SolverError("The linear solve gave NaN or infinity: the solution has overflowed.")
    return solution


class ShiftedSolver:
    """Solves `(σ M + K) x = b`. When σ or K changes, the old preconditioner serves while it pays.

    `weights` is M 1 if `1ᵀK = 0`. The mass of x is then set exactly, whatever the solver's tolerance.
    """

    def __init__(
        self,
        policy: SolverPolicy,
        mass: Matrix,
        solves: int,
        rtol: float = 1e-13,
        weights: Array | None = None,
    ) -> None:
        self._policy, self._mass, self._solves, self._weights = policy, mass, solves, weights
        self._matrix, self._ksp = mass.blank(), PETSc.KSP().create(policy.comm)
        self._ksp.setTolerances(rtol=rtol, atol=0, divtol=1e300, max_it=2000)
        self._ksp.setOperators(self._matrix.mat)
        self._defaults: dict[str, Any] | None = None
        self._shift = self._preconditioned_shift = np.nan
        self._is_stale, self._is_fresh, self._fresh_iterations = True, True, 0
        if weights is not None:
            self._volume = float(reduce(policy.comm, weights.sum()))

    @property
    def tolerance(self) -> float:
        return 0.0 if self._ksp.getType() == "preonly" else self._ksp.getTolerances()[0]

    def prepare(self, shift: float, stiffness: Matrix) -> "ShiftedSolver":
        started, self._shift = time.perf_counter(), shift
        # PETSc's tests of pivots and of breakdown are absolute, and SI units can make all entries tiny.
        diagonals = shift * self._mass.diagonal(), stiffness.diagonal()
        extremes = [
            np.abs(sum(diagonals)).max(initial=0),
            (diagonals[1] / np.maximum(diagonals[0], 1e-300)).max(initial=0),
        ]
        largest, self._condition = reduce(self._policy.comm, extremes, MPI.MAX)
        self._scale = 1 / largest
        self._matrix.set_sum((shift * self._scale, self._mass), (self._scale, stiffness))
        if self._policy.symmetric:
            self._matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
        drift = (
            max(shift / self._preconditioned_shift, self._preconditioned_shift / shift) if shift else np.inf
        )
        self._is_fresh = self._is_stale or not drift < 2 or self._policy.dim == 1 or self._policy.size < 2000
        if not self._is_fresh and self._ksp.getType() == "preonly":
            self._is_fresh = "ksp_type" in self._policy.options
            if not self._is_fresh:
                self._ksp.setType("cg" if self._policy.symmetric else "gmres")
        self._ksp.getPC().setReusePreconditioner(not self._is_fresh)
        self._policy.work.factor_seconds += time.perf_counter() - started
        return self

    def solve(self, rhs: Array, guess: Array | None = None) -> Array:
        if self._is_fresh:
            solution = self._set_up_and_solve(rhs, guess)
        else:
            solution = self._solve(rhs, guess)
            self._is_stale = self._ksp.getIterationNumber() > 1.3 * self._fresh_iterations + 5
        if self._weights is not None:
            sums = [
                rhs.sum() / self._shift - self._weights @ solution,
                np.abs(self._weights * solution).sum(),
            ]
            defect, size = reduce(self._policy.comm, sums)
            # A constant is the mode that a small σ leaves ill determined. A tiny defect is shared out in
            # proportion instead, which keeps the sign of values far smaller than itself.
            if abs(defect) > 1e-12 * size:
                solution += defect / self._volume
            elif defect:
                solution += defect / size * np.abs(solution) * np.sign(self._weights)
        return solution

    def _solve(self, rhs: Array, guess: Array | None) -> Array:
        started, work = time.perf_counter(), self._policy.work
        use_guess = guess is not None and self._ksp.getType() != "preonly"
        self._ksp.setInitialGuessNonzero(use_guess)
        solution = np.array(guess) if use_guess else np.zeros(len(rhs))
        _checked_solve(self._ksp, self._matrix, self._scale * rhs, solution)
        work.linear_solves += 1
        work.solve_seconds += time.perf_counter() - started
        return solution

    def _set_up_and_solve(self, rhs: Array, guess: Array | None) -> Array:
        started, work, is_first = time.perf_counter(), self._policy.work, self._defaults is None
        if self._defaults is None:
            self._defaults = self._policy.defaults(self._solves, self._condition)
        with self._policy.configuring(self._ksp, self._defaults) if is_first else nullcontext():
            if is_first:
                self._ksp.setFromOptions()
                work.solver = f"{self._ksp.getType()} + {self._ksp.getPC().getType()}"
            self._ksp.setUp()
            work.factorisations += 1
            work.factor_seconds += time.perf_counter() - started
            solution = self._solve(rhs, guess)
        self._is_fresh = self._is_stale = False
        self._preconditioned_shift, self._fresh_iterations = self._shift, self._ksp.getIterationNumber()
        if self._ksp.getType() == "preonly" and self._ksp.getPC().getType() not in (
            "cholesky",
            "lu",
            "redundant",
        ):
            self._require_small_residual(rhs, solution)
        return solution

    def _require_small_residual(self, rhs: Array, solution: Array) -> None:
        """`preonly` reports success whatever the preconditioner returns."""
        residual = self._matrix @ solution / self._scale - rhs
        miss, size = reduce(self._policy.comm, [residual @ residual, rhs @ rhs])
        if miss > 1e-16 * size:
            raise SolverError(
                f"ksp_type preonly with pc_type {self._ksp.getPC().getType()} does not solve the system. "
                "Use a direct pc_type or an iterative ksp_type in petsc_options."
            )


class MassSolver:
    """Solves `M x = b` to rounding. Diagonal scaling makes M well conditioned on any mesh."""

    def __init__(self, mass: Matrix, work: Work) -> None:
        self._mass, self._work, self._ksp = mass, work, PETSc.KSP().create(mass.mat.comm)
        self._ksp.setOperators(mass.mat)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("jacobi")
        self._ksp.setTolerances(rtol=1e-15, atol=0, max_it=100000)

    def __call__(self, rhs: Array) -> Array:
        started = time.perf_counter()
        solution = _checked_solve(self._ksp, self._mass, rhs, np.zeros(len(rhs)))
        self._work.mass_solves += 1
        self._work.solve_seconds += time.perf_counter() - started
        return solution
