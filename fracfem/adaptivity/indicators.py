"""Which cells an error is due to (theory, eq. 7.4)."""

import numpy as np

from fracfem.adaptivity.cellwise import by_cell, probed_rate, rates
from fracfem.adaptivity.estimate import DegreeHierarchy, carries_errors
from fracfem.algebra.linear import ShiftedSolver
from fracfem.algebra.matrix import Matrix
from fracfem.checks import Array
from fracfem.geometry.cells import owned_cells
from fracfem.integrators.trajectory import Trajectory
from fracfem.model.quantities import Flux, Quantity
from fracfem.results.flux import FluxObserver

# One dual problem serves the times whose symbols φ(1/t) lie within this factor,
_SHIFT_RANGE = 10.0
# and the worst few of those times speak for the others.
_TIMES_PER_SHIFT = 3
# The error that a cell makes itself is about this many times that of the best polynomial in it.
_OVER_BEST = 2.0
# A dual solution only ranks the cells.
_DUAL_RTOL = 1e-8
# The shares of a time at which the solution's past is looked at.
PAST = np.r_[1 / 64, 1 / 16, np.arange(1, 9) / 8]


class ErrorIndicators:
    """Shares the squares of errors among this rank's cells. All shares of one error add up to it."""

    def __init__(self, hierarchy: DegreeHierarchy) -> None:
        self._hierarchy = hierarchy
        self._cells = hierarchy.cells
        self._best = hierarchy.higher[-1]
        self._system = self._best.run.system
        self._degree = hierarchy.own.run.system.method.degree
        self._solver: tuple[int, float, Matrix, ShiftedSolver] | None = None

    def __call__(self, quantity: Quantity | None, excess: Array) -> Array:
        """`excess` is the error over what is allowed, by time. A cell answers for its largest share."""
        worst = np.zeros(len(owned_cells(self._system.V.mesh)))
        for index in self._telling_times(excess):
            t = float(self._hierarchy.times[index])
            shares = self._of_field(index, t) if quantity is None else self._of_quantity(quantity, t)
            worst = np.maximum(worst, excess[index] ** 2 * shares)
        return excess.max() ** 2 * self._normalised(worst)

    def _telling_times(self, excess: Array) -> list[int]:
        groups: dict[int, list[int]] = {}
        for index in np.argsort(-excess):
            if excess[index] > 1:
                groups.setdefault(self._group(self._hierarchy.times[index]), []).append(int(index))
        return [index for group in groups.values() for index in group[:_TIMES_PER_SHIFT]]

    def _symbol(self, t: float) -> float:
        return probed_rate(self._system, t) if t > 0 else self._system.spectrum[1]

    def _group(self, t: float) -> int:
        return int(np.log(self._symbol(t) / self._symbol(self._hierarchy.times[-1])) // np.log(_SHIFT_RANGE))

    def _of_field(self, index: int, t: float) -> Array:
        """Where the error lies, unless it has come from afar, as from a corner or from upstream."""
        hierarchy = self._hierarchy
        system = self._system
        error = hierarchy.values(self._best, t) - hierarchy.values(hierarchy.own, t)
        if t == 0 or not (hierarchy.has_pollution_error[index] or carries_errors(system.problem)):
            return self._normalised(self._cells.squares_above(error, 0))
        local = self._roughness(t)
        own_share = min(_OVER_BEST**2 * self._cells.total(local) / self._cells.norm(error) ** 2, 0.5)
        from_afar = self._by_influence([self._cells.moments(system, error)[system.free]], t)
        return own_share * self._normalised(local) + (1 - own_share) * from_afar

    def _of_quantity(self, quantity: Quantity, t: float) -> Array:
        system = self._system
        listener = _Listener(self._best.trajectory)
        times = np.array([t])
        self._best.run.observe(quantity, listener, times)
        # The dual solution of a flux is 1 on the Dirichlet part of its boundary.
        wall = FluxObserver(system, quantity.boundary, times).test if isinstance(quantity, Flux) else None
        return self._by_influence(listener.functionals, t, wall)

    def _by_influence(self, functionals: list[Array], t: float, wall: Array | None = None) -> Array:
        """What degree p misses of u in each cell, times what it misses of the dual solution, in energy."""
        system = self._system
        shares = []
        shift, solver = self._dual_solver(t)
        stiffness = shift + by_cell(system, rates(system, 0.0)).min(axis=1)
        capacity = np.ravel(system.medium.central_capacity())
        for functional in functionals:
            dual = np.zeros(len(system.boundary.fixed)) if wall is None else wall.copy()
            dual[system.free] += solver.solve(functional)
            missed = self._cells.squares_above(self._cells.values(system, dual), self._degree)
            shares.append(self._normalised(capacity * stiffness * np.sqrt(missed * self._roughness(t))))
        if carries_errors(system.problem):
            shares.append(self._past_roughness(t))
        return self._normalised(np.sum(shares, axis=0))

    def _dual_solver(self, t: float) -> tuple[float, ShiftedSolver]:
        """For `σM + Kᵀ`, with σ = φ(1/t): one implicit step back from t."""
        if self._solver is None or self._solver[0] != self._group(t):
            shift = self._symbol(t)
            matrix = self._system.stiffness_at(t)
            if not self._system.stiffness.is_symmetric:
                matrix = matrix.transposed()
            solver = self._system.solver(_TIMES_PER_SHIFT, _DUAL_RTOL).prepare(shift, matrix)
            self._solver = self._group(t), shift, matrix, solver
        return self._solver[1], self._solver[3]

    def _roughness(self, t: float) -> Array:
        return self._cells.squares_above(self._hierarchy.values(self._best, t), self._degree)

    def _past_roughness(self, t: float) -> Array:
        """A front or a pulse has left errors all along its way."""
        times = self._best.run.times
        times = np.unique(times[np.searchsorted(times, t * PAST)].clip(max=t))
        spans = np.diff(times, prepend=0) if t > 0 else np.ones(1)
        return self._normalised(
            np.sum([span * self._roughness(s) for s, span in zip(times, spans, strict=True)], axis=0)
        )

    def _normalised(self, amounts: Array) -> Array:
        return amounts / (self._cells.total(amounts) or 1.0)


class _Listener(Trajectory):
    """Notes the functionals that an observer applies to a trajectory."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self.functionals = list[Array]()

    def state(self, t: float) -> Array:
        return self._trajectory.state(t)

    def pair(self, functional: Array, times: Array) -> Array:
        self.functionals.append(functional)
        return self._trajectory.pair(functional, times)
