"""Refining in space or in time, and measuring how the error falls."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from fracfem import checks, diagnostics
from fracfem.checks import Array
from fracfem.diagnostics import Topic
from fracfem.geometry.domain import Domain
from fracfem.geometry.shapes import is_unit_box, unit_cube, unit_interval, unit_square
from fracfem.laplace.response import HIGHEST_ORDER_FOR_SIGNALS
from fracfem.model.data import takes_time
from fracfem.model.problem import Problem, data_of, is_linear_and_separable
from fracfem.results.solution import Solution
from fracfem.schemes.method import Method
from fracfem.solve import evolve, solve
from fracfem.space.elements import Galerkin, SpaceMethod, lagrange_space
from fracfem.verification import expected_rates, series
from fracfem.verification.exact import SLOW_SERIES, ExactSolution, reported_error
from fracfem.verification.extrapolation import TruncatedValue
from fracfem.verification.norms import distance_from_function, distance_from_solution, mesh_size
from fracfem.verification.piecewise_polynomial import cells_per_side
from fracfem.verification.table import Convergence
from fracfem.verification.time_quadrature import sample_times

type Level = int | Domain | Problem
type Reference = ExactSolution | Solution | Callable[[Array, float], Array]


def convergence_study(
    problem: Problem,
    t: float,
    *,
    meshes: Sequence[Level] | None = None,
    steps: Sequence[int] | None = None,
    space: SpaceMethod = Galerkin(),
    method: Method | Callable[[int], Method] | None = None,
    reference: Reference | Level | None = None,
    norm: str = "L2",
    relative: bool = False,
    expected_rate: float | None = None,
) -> Convergence:
    """Solve up to t on each of `meshes`, or with each of `steps`, and tabulate the errors and their rates.

    Args:
        problem: What to solve.
        t: The final time.
        meshes: The levels in space, from coarse to fine. Each is a `Domain`, the n of the problem's unit
            shape, or a whole `Problem`.
        steps: The numbers of steps, from few to many. Give either these or `meshes`.
        space: The method in space.
        method: With `steps`, a function that maps their number to a method: `L1`, or
            `lambda n: BDF(3, n)`. With `meshes`, one method or None.
        reference: An `ExactSolution`, a `lambda x, t:`, a `Solution`, or a finer mesh to solve on. In time
            it defaults to the exact-in-time solution on the same mesh. In space, on a unit shape, it
            defaults to the `ExactSolution` if there is one, and else to a mesh four times finer than the
            last.
        norm: "L2" or "H1" at t, "L2(QT)" over Ω × (0, t), or "max", the largest L² norm over time.
        relative: Whether to divide by the norm of the reference.
        expected_rate: Replaces the rate that is inferred from the methods and the data.

    Returns:
        The `Convergence` table.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(8), ff.Caputo(0.5), initial=1)
        >>> ff.convergence_study(problem, 1, meshes=[8, 16, 32]).rates.round(1)
        array([2., 2.])
    """
    checks.instance("problem", problem, Problem, "a Problem")
    checks.instance("space", space, SpaceMethod, "Galerkin(), LumpedMass() or FiniteVolume()")
    checks.choice("norm", norm, ("L2", "H1", "L2(QT)", "max"))
    checks.instance("relative", relative, bool | np.bool_, "True or False")
    t = checks.number("t", t, above=0)
    if expected_rate is not None:
        expected_rate = checks.number("expected_rate", expected_rate)
    if (meshes is None) == (steps is None):
        raise ValueError("Give either meshes, to refine in space, or steps, to refine in time.")

    if meshes is not None:
        checks.instance(
            "method", method, Method | None, "None or one method, such as BDF(2, 100), with meshes"
        )
        problems = [_on_mesh(problem, mesh) for mesh in _levels("meshes", meshes)]
        rows = [_StudyRow(each, space, method, t, norm) for each in problems]  # type: ignore[arg-type]
        sizes = np.array([mesh_size(each.domain) for each in problems])
        if (np.diff(sizes) >= 0).any():
            raise ValueError("meshes must run from coarse to fine.")
        inferred = expected_rates.rate_in_space(problems[-1], space, norm)
    else:
        checks.instance(
            "method", method, Callable, "a function of the steps, such as L1 or lambda n: BDF(3, n)"
        )
        sizes = np.array([checks.integer("Each of steps", n) for n in _levels("steps", steps)])
        methods = [method(n) for n in sizes.tolist()]  # type: ignore[misc, operator]
        checks.instance("What method returns", methods[0], Method, "a method, such as BDF(3, n)")
        rows = [_StudyRow(problem, space, each, t, norm) for each in methods]
        if (np.diff(sizes) <= 0).any():
            raise ValueError("steps must run from coarse to fine.")
        inferred = expected_rates.rate_in_time(problem, methods[-1], t, norm)

    # A study measures these errors itself, so it drops the warnings of them.
    with diagnostics.collecting(Topic.COARSE_MESH, Topic.COARSE_STEPS):
        reference = _build_reference(reference, rows, refines_space=meshes is not None)
        errors = np.array([row.error(reference, relative) for row in rows])
    rate = inferred if expected_rate is None else expected_rate
    return Convergence(
        "steps" if meshes is None else "h", sizes, errors, rate, norm, relative, problem.domain.comm
    )


@dataclass(frozen=True)
class _StudyRow:
    """One row of the table."""

    problem: Problem
    space: SpaceMethod
    method: Method | None
    end: float
    norm: str

    def samples(self) -> tuple[Array, Array]:
        return sample_times(self.method, self.problem.derivative, self.end, self.norm)

    def error(self, reference: Reference, relative: bool) -> float:
        times, weights = self.samples()
        tol = _tolerance(self.problem, 1e-10)
        norm = "H1" if self.norm == "H1" else "L2"
        if isinstance(reference, ExactSolution):
            reference._require_same_shape(self.problem)
            solution = solve(self.problem, times, space=self.space, method=self.method, tol=tol)
            samples = self._against_series(reference, solution, norm)
            cause = SLOW_SERIES
        else:
            is_broken = bool(data_of(self.problem).partition)
            build: Callable = distance_from_function
            reference_error = 0.0
            if isinstance(reference, Solution):
                build = distance_from_solution
                reference_error = reference.stats.error_estimate or 0.0
            distance = build(reference, self.problem.domain, self.space.degree, norm, is_broken)
            samples = []
            for snapshot in evolve(self.problem, times, space=self.space, method=self.method, tol=tol):
                error, size = distance(snapshot.u, snapshot.t)
                samples.append((error, size, reference_error * size))
            cause = "the reference is no more accurate"

        def over_time(values: Array) -> float:
            return float(values.max()) if self.norm == "max" else math.sqrt(weights @ values**2)

        errors, sizes, truncations = np.transpose(samples)
        error = over_time(errors)
        truncation = over_time(errors + np.minimum(truncations, sizes)) - error
        return float(reported_error(TruncatedValue(error, truncation), over_time(sizes), relative, cause))

    def _against_series(
        self, exact: ExactSolution, solution: Solution, norm: str
    ) -> list[tuple[float, float, float]]:
        """The error, `‖u‖` and the truncation at each sample time.

        It goes back in time: early times need most modes, but often count for little beside later ones.
        """
        samples = []
        square = 0.0
        largest = 0.0
        times, weights = self.samples()
        for t, weight in zip(times[::-1], weights[::-1], strict=True):
            # An error below the floor hardly changes the norm of those that were measured so far.
            floor = math.sqrt(square / weight) if weight else 0.0
            if self.norm == "max":
                floor = largest
            error, size = exact._distance(solution.at(t), t, norm, floor)
            square += weight * error**2
            largest = max(largest, error)
            samples.append((float(error), size, error.truncation))
        return samples[::-1]


def _levels(name: str, levels: Any) -> list[Any]:
    checks.instance(name, levels, Iterable, "a list, such as [8, 16, 32]")
    if len(listed := list(levels)) < 2:
        raise ValueError(f"{name} must hold at least two entries, to give a rate.")
    return listed


def _on_mesh(problem: Problem, mesh: Any) -> Problem:
    if isinstance(mesh, Problem):
        return mesh
    if isinstance(mesh, Integral) and is_unit_box(problem.domain):
        shape = (unit_interval, unit_square, unit_cube)[problem.domain.mesh.topology.dim - 1]
        mesh = shape(int(mesh), problem.domain.comm)
    checks.instance(
        "A mesh",
        mesh,
        Domain,
        "a Domain, a Problem, or n for a problem on a unit shape with its nodes unmoved",
    )
    return replace(problem, domain=mesh)


def _tolerance(problem: Problem, tight: float) -> float:
    """For solves that must be exact in time. Krylov gets there more cheaply than steps do."""
    highest_order = 1 if data_of(problem).velocity else HIGHEST_ORDER_FOR_SIGNALS
    is_for_krylov = is_linear_and_separable(problem) and problem.derivative.highest_order <= highest_order
    return tight if is_for_krylov else 1e-8


def _build_reference(reference: Any, rows: list[_StudyRow], refines_space: bool) -> Reference:
    """The given reference, or else the exact solution or a run that is finer than all rows."""
    if isinstance(reference, ExactSolution | Solution):
        return reference
    if callable(reference):
        if not takes_time("reference", reference):
            raise TypeError("reference must take (x, t), not x alone.")
        return reference
    last = rows[-1]
    problem = last.problem
    if reference is None and refines_space:
        if not all(is_unit_box(row.problem.domain) for row in rows):
            raise ValueError("These meshes need a reference: a finer Domain, a Solution or a lambda x, t:.")
        if series.unsupported_feature(problem) is None:
            return ExactSolution(problem)
        reference = 4 * cells_per_side(lagrange_space(problem.domain, 1))
    if reference is not None:
        problem = _on_mesh(problem, reference)
    times = np.unique(np.concatenate([row.samples()[0] for row in rows]))
    # In space the reference shares the method in time, so that its error cancels.
    method = last.method if refines_space else None
    # Missing so tight a tolerance matters only beside the errors, with which its estimate is compared.
    with diagnostics.collecting(Topic.MISSED_TOL):
        return solve(problem, times, space=last.space, method=method, tol=_tolerance(problem, 1e-12))
