"""The error in space, from solutions of higher degrees on the same mesh (theory, eq. 7.1 to 7.3)."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracfem import diagnostics
from fracfem.adaptivity.cellwise import Cellwise
from fracfem.adaptivity.singularities import undefined
from fracfem.checks import Array
from fracfem.integrators.interface import DECAYED, Equation
from fracfem.integrators.trajectory import Trajectory
from fracfem.model.form_problem import adaptable
from fracfem.model.problem import Problem, data_of, is_linear_and_separable
from fracfem.model.quantities import Quantity
from fracfem.parallel import reduce
from fracfem.results.functional import evaluate
from fracfem.results.run_context import RunContext
from fracfem.results.solution import Stats
from fracfem.space.elements import Galerkin, SpaceMethod
from fracfem.space.system import System

# At a point mass or an unresolved layer, one more degree reveals only 55 to 75% of the error.
_MARGIN = 1.8
# The change from p + 1 to p + 2, times this, stands for all later changes. That is exact if each is 2/3 of
# the one before (theory, eq. 7.2).
_TAIL = 2.0
# A local error has small means over the cells. It is a pollution error, made elsewhere, if those means hold
# more than this fraction of its square (theory, eq. 7.3).
_POLLUTION = 0.25
# By dimension. Beyond this many unknowns, a second higher degree is too expensive and is left out.
_MOST_UNKNOWNS = {1: 4e6, 2: 1.5e6, 3: 6e4}
# An estimate above this is unsettled if the higher degrees disagree, since they have not begun to converge.
_LARGE = 0.01
# An estimate above this is unsettled even if they agree, since all of them may miss the same layer.
_GROSS = 0.5
# By dimension. For an unsettled estimate the degree is doubled up to this, beyond which it is too expensive.
_HIGHEST_DEGREE = {1: 12, 2: 6, 3: 0}
# Differences below this fraction of the largest state are rounding.
_ROUNDING = 1e-14
# The solves leave about this many times that rounding in the terms of a functional.
_AMPLIFICATION = 100
# The errors in space that are sought are this many times the tolerance in time.
_SPACE_OVER_TIME = 100
# `space_error` solves to this tolerance in time, so that the error in time does not blur its comparison.
_SHARP_TOL = 1e-8


def carries_errors(problem: Problem) -> bool:
    """Whether an error may be made in one place, and show later in another."""
    travels = bool(data_of(problem).velocity) or problem.derivative.highest_order > 1
    return travels or not is_linear_and_separable(problem)


class DiscreteSolution(NamedTuple):
    """A solution on one mesh, at one degree."""

    run: RunContext[System]
    trajectory: Trajectory
    stats: Stats

    def nodal(self, t: float) -> Array:
        return self.run.system.nodal_values(self.run.state(self.trajectory, t), t)

    def observe(self, quantity: Quantity, times: Array) -> Array:
        return self.run.observe(quantity, self.trajectory, times)


# Solves a problem for some times, in a space and to a tolerance in time.
type Solver = Callable[[Problem, Array, SpaceMethod, float], DiscreteSolution]


class SpaceErrors(NamedTuple):
    """By time: the relative error, the size that it is relative to, and whether a higher degree is needed."""

    relative: Array
    sizes: Array
    is_unsettled: NDArray[np.bool_]


class DegreeHierarchy:
    """A solution of degree p, and those of p + 1, perhaps p + 2 and more, that measure its error."""

    def __init__(self, solver: Solver, own: DiscreteSolution, tol: float, times: Array | None = None) -> None:
        """The higher degrees are solved to `tol`, and for `times` if those are more than its own."""
        self._solver = solver
        self._tol = tol
        self._times = own.run.times if times is None else times
        self.own = own
        self.times = own.run.times
        self.higher = list[DiscreteSolution]()
        self.raise_degree()
        # In an interval or a box, symmetry can make one more degree add nothing.
        if own.run.system.V.mesh.topology.cell_type.name not in ("triangle", "tetrahedron"):
            self.raise_degree()

    def raise_degree(self) -> bool:
        """Solve at the next degree, unless that is too expensive. Tells whether it did."""
        system = self.own.run.system
        last = (self.higher or [self.own])[-1].run.system.method.degree
        dim = system.V.mesh.topology.dim
        degree = last + 1 if len(self.higher) < 2 else 2 * last
        unknowns = system.global_size * (degree / system.method.degree) ** dim
        if self.higher and unknowns > _MOST_UNKNOWNS[dim]:
            return False
        if len(self.higher) >= 2 and degree > _HIGHEST_DEGREE[dim]:
            return False
        with diagnostics.collecting():  # They are those of the solution itself.
            self.higher.append(self._solver(system.problem, self._times, Galerkin(degree), self._tol))
        self.cells = Cellwise(self.higher[-1].run.system)
        self.has_pollution_error = np.zeros(0, dtype=bool)
        return True

    def add_second_degree(self) -> bool:
        """Add the second of the higher degrees. Tells whether that is new."""
        return len(self.higher) < 2 and self.raise_degree()

    def values(self, solution: DiscreteSolution, t: float) -> Array:
        return self.cells.values(solution.run.system, solution.nodal(t))

    def of_field(self) -> SpaceErrors:
        """It also sets `has_pollution_error`, for each time."""
        rows = []
        cells = self.cells
        for t in self.times:
            own, *between, best = (self.values(each, t) for each in self._compared)
            tail = cells.norm(best - between[0]) if between else 0.0
            local = cells.total(cells.squares_above(best - own, 0))
            rows.append([cells.norm(best - own), tail, cells.norm(best), local])
        change, tail, sizes, local = np.array(rows).T
        self.has_pollution_error = local < (1 - _POLLUTION) * change**2
        peak = max(sizes[self.times > 0].max(initial=0), self._initial_mean * np.sqrt(self._volume))
        # Rounding must stay below the errors that are sought.
        least = (
            DECAYED
            if carries_errors(self.own.run.system.problem)
            else _ROUNDING / (_SPACE_OVER_TIME * self._tol)
        )
        return self._errors(change, tail, np.maximum(sizes, min(least, DECAYED) * peak))

    def of_quantity(self, quantity: Quantity) -> SpaceErrors:
        with diagnostics.collecting():  # `observe` gives them.
            own, *between, best = (each.observe(quantity, self.times) for each in self._compared)
            perturbed = self._with_rounding_errors(quantity)
        change = np.abs(best - own)
        tail = np.abs(best - between[0]) if between else 0 * best
        sizes = np.maximum(np.abs(best), DECAYED * np.abs(np.nan_to_num(best)).max())
        is_rounding = change + tail <= np.abs(perturbed - best)
        return self._errors(change, tail, np.where(is_rounding, np.inf, sizes))

    @property
    def _compared(self) -> list[DiscreteSolution]:
        return [self.own, *self.higher[-2:]]

    def _with_rounding_errors(self, quantity: Quantity) -> Array:
        """The quantity at the highest degree, with the largest rounding error in each functional."""
        run, trajectory, _ = self.higher[-1]
        system = run.system

        def perturbed(weights: Array, times: Array) -> Array:
            sizes = np.abs(weights[system.free])
            terms = np.abs(trajectory.pair(sizes, times))
            initial_terms = self._initial_mean * reduce(system.comm, sizes.sum())
            rounding = _ROUNDING * (_AMPLIFICATION * terms + initial_terms)
            return evaluate(system, trajectory, weights, times) + rounding

        observer = run.observer(quantity)
        values = observer.functionals(perturbed, self.times)
        return observer.combine(values, trajectory, self.times, Equation(system.derivative))

    def _errors(self, change: Array, tail: Array, sizes: Array) -> SpaceErrors:
        absolute = change + _TAIL * tail if len(self.higher) > 1 else _MARGIN * change
        sizes = np.maximum(sizes, 1e-150)
        relative = absolute / sizes
        return SpaceErrors(relative, sizes, relative > np.where(_TAIL * tail > change, _LARGE, _GROSS))

    @cached_property
    def _volume(self) -> float:
        system = self.own.run.system
        return self.cells.norm(self.cells.values(system, np.ones(len(system.initial_moments)))) ** 2

    @cached_property
    def _initial_mean(self) -> float:
        """About the mean of |u₀|, which unlike its norm does not grow with the mesh for a measure."""
        system = self.own.run.system
        masses = system.full_mass @ np.ones(len(system.initial_moments))
        amount, capacity = reduce(system.comm, [np.abs(system.initial_moments).sum(), masses.sum()])
        return float(amount / capacity)


class SpaceErrorEstimator:
    """`Solution.space_error`. It solves when first asked, and keeps those solutions for other quantities."""

    def __init__(self, solver: Solver, solution: DiscreteSolution, tol: float) -> None:
        self._solver = solver
        self._solution = solution
        self._tol = tol
        self.of_field: Array | None = None

    def __call__(self, quantity: Quantity | None) -> Array:
        """At the times of the run."""
        run = self._solution.run
        adaptable(run.problem, "space_error")
        if quantity is not None:
            self._solution.observe(quantity, run.times)  # It refuses what it cannot observe.
        elif self.of_field is not None:
            return self.of_field
        with run.record.whole_problem():
            is_undefined = undefined(run.system, quantity, run.times)[0]
            if is_undefined.all():
                return np.full(len(run.times), np.inf)
            hierarchy = self._hierarchy
            if quantity is None:
                errors = hierarchy.of_field()
                if hierarchy.has_pollution_error.any() and hierarchy.add_second_degree():
                    errors = hierarchy.of_field()
            else:
                hierarchy.add_second_degree()
                errors = hierarchy.of_quantity(quantity)
                while errors.is_unsettled[~is_undefined].any() and hierarchy.raise_degree():
                    errors = hierarchy.of_quantity(quantity)
        relative = np.where(is_undefined, np.inf, errors.relative)
        if quantity is None:
            self.of_field = relative
        return relative

    @cached_property
    def _hierarchy(self) -> DegreeHierarchy:
        """If its error in time could blur the comparison, the solution is first computed again."""
        own = self._solution
        system = own.run.system
        tol = min(self._tol, _SHARP_TOL)
        error = own.stats.error_estimate
        if error is None or error > tol:
            with diagnostics.collecting():
                own = self._solver(system.problem, own.run.times, system.method, tol)
        return DegreeHierarchy(self._solver, own, tol)
