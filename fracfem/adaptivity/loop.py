"""Solve, estimate, refine: until the error in space meets its tolerance, or a limit is reached."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fracfem import checks, diagnostics
from fracfem.adaptivity import marking
from fracfem.adaptivity.estimate import DegreeHierarchy, DiscreteSolution, Solver, SpaceErrors, carries_errors
from fracfem.adaptivity.indicators import PAST_FRACTIONS, ErrorIndicators
from fracfem.adaptivity.singularities import singular_points, undefined
from fracfem.adaptivity.transfer import Transfer, moved_problem, moved_quantity
from fracfem.algebra.policy import SolverError
from fracfem.algebra.storage import TooLargeError, require_memory
from fracfem.checks import Array
from fracfem.diagnostics import Topic
from fracfem.geometry.refinement import Leaves, Refined, require_refinable
from fracfem.model.problem import Problem
from fracfem.model.quantities import Quantity
from fracfem.parallel import lasting, on_root
from fracfem.space.elements import Galerkin, SpaceMethod

LIMIT_VARIABLE = "FRACFEM_MAX_UNKNOWNS"
# By dimension. An iteration at this size takes a minute or two on one core.
_MOST_UNKNOWNS = {1: 200_000, 2: 300_000, 3: 100_000}
# By dimension. The memory that the solutions on one mesh take, for each unknown of the lowest degree.
_BYTES_PER_UNKNOWN = {1: 3e3, 2: 1e4, 3: 4e4}
# A mesh has at most this many times the cells of the last, since indicators from a far coarser one mislead.
_MOST_GROWTH = 8.0
# If the limit leaves room for less growth than this, another mesh is not worth its solves.
_LEAST_GROWTH = 1.15
# The loop goes on to this fraction of the tolerance, since an estimate may fall a little short.
_SAFETY = 0.85
# After this many meshes that have not halved the error, the indicators miss its cause, so all cells refine.
_STALLS_BEFORE_UNIFORM = 3
# That is done only below this error. A larger one may stall merely because a layer is not yet resolved.
_ASYMPTOTIC_ERROR = 0.1
# After this many meshes that have not halved the error, refining does not help, and the loop stops.
_MOST_STALLS = 8
# A solve that has failed is tried on this many finer meshes, before the failure counts as the problem's own.
_MOST_FAILURES = 3
# The tolerance in time is this fraction of that in space, so that it does not blur the estimate.
_TIME_FRACTION = 1e-2
# For goals it is smaller, since a quantity can feel more of the error in time than the norm does.
_TIME_FRACTION_FOR_GOALS = 1e-3
# Rounding keeps the integrators from meeting a smaller tolerance reliably.
_LEAST_TOL = 1e-10


def degree_for(space_tol: float, dim: int) -> Galerkin:
    """The degree that reaches a tolerance soonest for rough data."""
    raised_below = {1: (1, 1e-7), 2: (1e-2, 1e-7), 3: (1e-4,)}[dim]
    return Galerkin(2 + sum(space_tol < each for each in raised_below))


def tol_for(space_tol: float, tol: float | None, has_goals: bool) -> float:
    """The tolerance in time: the one given, unless it would blur the comparison of two degrees."""
    needed = max((_TIME_FRACTION_FOR_GOALS if has_goals else _TIME_FRACTION) * space_tol, _LEAST_TOL)
    return needed if tol is None else min(checks.number("tol", tol, above=0, below=1), needed)


def checked_goals(goals: Any) -> list[Quantity]:
    goals = [goals] if isinstance(goals, Quantity) else goals
    checks.instance("goals", goals, list | tuple, "a list of quantities, such as [Flux('left')]")
    if not goals:
        raise ValueError("goals must hold a quantity. Leave it out to meet space_tol in the field.")
    for goal in goals:
        checks.instance("Each of goals", goal, Quantity, "a quantity, such as Flux('left')")
    return list(goals)


class MeshIteration(NamedTuple):
    """The solution on one mesh, with its errors by (goal, time) and the warnings that it gave."""

    solution: DiscreteSolution
    mesh: Refined
    errors: Array
    warnings: list[diagnostics.Diagnostic]


@dataclass
class Adaptation:
    """One run of the loop. A goal of None is the field. `meshes` counts those that it has solved on."""

    solver: Solver
    problem: Problem
    times: Array
    space: SpaceMethod
    tol: float
    space_tol: float
    goals: Sequence[Quantity | None]
    meshes: int = 0

    def run(self, start: Refined | None = None) -> MeshIteration:
        """`start` is a refinement of the problem's domain to go on from."""
        domain = self.problem.domain
        require_refinable(domain)
        self._limit = on_root(domain.comm, lambda: _limit(domain.mesh.topology.dim))
        mesh = start or Leaves.of(domain)
        best = None
        error_to_halve = np.inf
        stalls = 0
        obstacle = ""
        Transfer(mesh).problem(self.problem)  # What cannot be carried over is refused before any solve.
        while not obstacle:
            mesh, latest, hierarchy = self._solve_or_refine(mesh)
            error = float(latest.errors.max())
            if best is None:
                first_warnings = latest.warnings
            if best is None or error < 2 * best.errors.max():
                best = latest
            if error <= _SAFETY * self.space_tol:
                break
            if error < error_to_halve / 2:
                error_to_halve = error
                stalls = 0
            else:
                stalls += 1
            if stalls == _MOST_STALLS or (stalls and error < _LEAST_TOL):
                obstacle = "Refining has stopped helping, as it does at rounding or for a value of 0 or ∞."
                break
            everywhere = stalls >= _STALLS_BEFORE_UNIFORM and error < _ASYMPTOTIC_ERROR
            indicators = self._indicators(mesh, latest, hierarchy, everywhere)
            del hierarchy  # Its memory serves the next mesh.
            mesh, obstacle = self._refined(mesh, indicators, latest.solution.stats.unknowns)
        assert best is not None
        self._report(best, first_warnings, obstacle)
        return best

    def _solve_or_refine(self, mesh: Refined) -> tuple[Refined, MeshIteration, DegreeHierarchy]:
        """On too coarse a mesh a front overshoots, and a reaction may then blow up where u does not."""
        for _ in range(_MOST_FAILURES if carries_errors(self.problem) else 0):
            try:
                return mesh, *self._solve_on(mesh)
            except SolverError:
                finer = marking.without_largest_cells(mesh.leaves)
                if len(finer.cells) * self.space.degree**finer.roots.dim > self._limit:
                    raise
            mesh = finer.distributed()
        return mesh, *self._solve_on(mesh)

    def _solve_on(self, mesh: Refined) -> tuple[MeshIteration, DegreeHierarchy]:
        problem = moved_problem(mesh, self.problem)
        goals = self._goals_on(mesh)
        with diagnostics.collecting() as caught:
            own = self.solver(problem, self.times, self.space, self.tol)
        for goal in [] if self.meshes else goals:
            is_undefined, cause = undefined(own.run.system, goal, self.times)
            if is_undefined.any():
                raise ValueError(f"space_tol cannot be met. {cause}")
        self.meshes += 1

        examines_past = carries_errors(problem) and own.stats.error_estimate is not None
        times = np.union1d(self.times, self.times[-1] * PAST_FRACTIONS) if examines_past else None
        hierarchy = DegreeHierarchy(self.solver, own, self.tol, times)
        errors = _errors(hierarchy, goals)
        # One more degree shows where to refine. Two must confirm a quantity, or a pollution error.
        is_significant = errors[0].relative > self.space_tol / 4
        needs_second_degree = goals[0] is not None or hierarchy.has_pollution_error[is_significant].any()
        if (
            needs_second_degree
            and _relative(errors).max() <= self.space_tol
            and hierarchy.add_second_degree()
        ):
            errors = _errors(hierarchy, goals)
        if goals[0] is not None:
            self._follow_small_values(errors)
        return MeshIteration(own, mesh, _relative(errors), caught), hierarchy

    def _goals_on(self, mesh: Refined) -> list[Quantity | None]:
        return [goal and moved_quantity(mesh, goal) for goal in self.goals]

    def _follow_small_values(self, errors: list[SpaceErrors]) -> None:
        """Where a curve is far below its peak, the error in time must be smaller by as much."""
        sizes = [each.sizes[np.isfinite(each.sizes)] for each in errors]
        ratio = min((each.min() / each.max() for each in sizes if each.size), default=1.0)
        self.tol = min(self.tol, max(_TIME_FRACTION * self.space_tol * ratio, _LEAST_TOL))

    def _indicators(
        self, mesh: Refined, latest: MeshIteration, hierarchy: DegreeHierarchy, everywhere: bool
    ) -> Array:
        """For all the leaves, on every rank."""
        indicators_of = ErrorIndicators(hierarchy)
        own = []
        for goal, errors in zip(self._goals_on(mesh), latest.errors, strict=True):
            with diagnostics.collecting():
                own.append(indicators_of(goal, errors / (_SAFETY * self.space_tol)))
        worst = np.max(own, axis=0)
        indicators = np.zeros(len(mesh.leaves.cells))
        for rows, values in lasting(mesh.domain.comm).allgather((mesh.rows[: len(worst)], worst)):
            indicators[rows] = values
        if everywhere or not indicators.any():
            indicators += (latest.errors.max() / self.space_tol) ** 2 / len(indicators)
        return indicators

    def _refined(self, mesh: Refined, indicators: Array, unknowns: int) -> tuple[Refined, str]:
        """The next mesh, or else what stands in its way."""
        leaves = mesh.leaves
        comm = mesh.domain.comm
        count = len(leaves.cells)
        dim = leaves.roots.dim
        points = singular_points(self.problem) if self.goals[0] is None else np.zeros((0, 3))
        # The unknowns per cell. A small mesh has fewer than a large one will, because of its boundary.
        density = max(self.space.degree**dim / math.factorial(dim), unknowns / count)
        most_cells = self._limit / density
        most_new_cells = min(_MOST_GROWTH * count, most_cells) - count
        scale = 1.0
        while scale * most_new_cells >= (_LEAST_GROWTH - 1) * count:
            finer = marking.refined(
                leaves, indicators, self.space.degree, points, count + scale * most_new_cells, scale
            )
            if len(finer.cells) == count:
                return mesh, "The cells that matter are as small as rounding allows."
            if len(finer.cells) <= most_cells:
                try:
                    nbytes = _BYTES_PER_UNKNOWN[dim] * density * len(finer.cells) / comm.size
                    require_memory(comm, nbytes, "The next mesh", "")
                except TooLargeError as error:
                    return mesh, str(error).strip()
                return finer.distributed(), ""
            scale /= 2  # Grading, and keeping the mesh conforming, added too many cells.
        return mesh, f"The limit is {self._limit} unknowns, which the variable {LIMIT_VARIABLE} changes."

    def _report(
        self, final: MeshIteration, first_warnings: list[diagnostics.Diagnostic], obstacle: str
    ) -> None:
        error = final.errors.max()
        # The warnings about the given mesh are kept. But a small error rules out oscillations.
        lasting_topics = set(Topic) - {Topic.MISSED_TOL, Topic.PECLET}
        of_given_mesh = [each for each in first_warnings if each.topic in lasting_topics]
        for each in {each.origin: each for each in (*final.warnings, *of_given_mesh)}.values():
            if error > self.space_tol or each.topic is not Topic.PECLET:
                diagnostics.pass_on(each)
        if error > self.space_tol:
            goal, time = divmod(int(final.errors.argmax()), len(self.times))
            t = self.times[time]
            hint = " Rough initial data converge slowly: leave 0 out of times." if t == 0 else ""
            diagnostics.warn(
                f"space_tol = {self.space_tol:g} was not met: with {final.solution.stats.unknowns} unknowns, "
                f"{self.goals[goal] or 'the field'} has an estimated error of {error:.1e} at "
                f"t = {t:g}. {obstacle}{hint}"
            )


def _errors(hierarchy: DegreeHierarchy, goals: Sequence[Quantity | None]) -> list[SpaceErrors]:
    return [hierarchy.of_field() if goal is None else hierarchy.of_quantity(goal) for goal in goals]


def _relative(errors: list[SpaceErrors]) -> Array:
    """A quantity that is NaN, as `observe` will say, has no error to reduce."""
    return np.nan_to_num([each.relative for each in errors])


def _limit(dim: int) -> int:
    text = os.environ.get(LIMIT_VARIABLE)
    try:
        return int(checks.number(LIMIT_VARIABLE, float(text), at_least=1)) if text else _MOST_UNKNOWNS[dim]
    except ValueError:
        raise ValueError(f"{LIMIT_VARIABLE} must be a number ≥ 1, such as 1e6, not {text!r}.") from None
