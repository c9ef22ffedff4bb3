"""The semidiscrete system `M φ(∂_t)(w − w₀) + K w = b(t)`, which is all that the integrators see."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem

from fracfem.algebra.linear import ShiftedSolver
from fracfem.algebra.profiling import logged
from fracfem.assembly.density import Density
from fracfem.assembly.forcing import Forcing
from fracfem.assembly.loads import Load
from fracfem.assembly.supports import Support
from fracfem.assembly.trace import DataTrace
from fracfem.assembly.vectors import assign, owned_size
from fracfem.checks import Array
from fracfem.geometry.cells import fingerprint
from fracfem.model.problem import Problem
from fracfem.parallel import reduce
from fracfem.space.discretisation import Discretisation
from fracfem.space.elements import SpaceMethod, lagrange_space, new_field
from fracfem.space.nonlinear_terms import NonlinearTerms
from fracfem.space.projection import project


class System(Discretisation):
    """The unknown w lives on the free dofs, and `u = k (w + lifting(t))`, with the partition k or 1.

    The lifting of the Dirichlet values is orthogonal in M to the free dofs, so its time derivative drops
    out of the equation. The values then act as one more source, which every method treats at full order
    (theory, eq. 1.2 and 1.3).
    """

    @logged("System")
    def __init__(self, problem: Problem, method: SpaceMethod, petsc_options: Mapping[str, Any]) -> None:
        super().__init__(problem, method, petsc_options)
        data, zero = self.data, Forcing(self.comm, owned_size(self.V))
        self.problem, self.derivative = problem, problem.derivative
        self.nodes_fingerprint = fingerprint(self.domain.mesh)
        self.lifting = self.boundary.values.map(self.extend)
        sources = zero.of(data.source, partial(Load, self.V, support=Support.of_cells(self.domain)))
        self.full_load = sources + self.boundary.inflow()
        free, stiffness, lifting = self.free, self.stiffness, self.lifting
        self.source_load = self.full_load.map(lambda b: b[free], self.size)
        if stiffness.varies and lifting:
            lifted = replace(zero, general=(lambda t: stiffness.at(t) @ lifting.at(t),))
        else:
            lifted = lifting.map(stiffness.at(0.0).__matmul__)
        self.lifting_load = lifted.map(lambda b: -b[free], self.size)
        self.load = self.source_load + self.lifting_load

        self.initial_moments, self.rate_moments = np.zeros(zero.size), np.zeros(zero.size)
        self.initial = np.zeros(self.size)
        if data.initial:
            self.initial_moments = project(self, data.initial, self._initial_boundary_values())
            self.initial = self.solve_mass(self.initial_moments[free])
        if data.initial_rate:
            self.rate_moments = project(self, data.initial_rate)
        self.has_rate = bool(data.initial_rate)
        self.nonlinear = None
        if problem.reaction or data.has_nonlinear_transport:
            self.nonlinear = NonlinearTerms(self, problem.reaction, lifting)
            self.nonlinear.require_positive_diffusivity(self.initial, 0.0)

    def initial_moments_with(self, density: Density) -> Array:
        """`⟨u₀, density φ_i⟩`. It reads the initial data again, so it makes sure that they are the same."""
        again = project(self, self.data.initial, self._initial_boundary_values())
        change, size = reduce(self.comm, [np.abs(again - self.initial_moments).sum(), np.abs(again).sum()])
        if change > 1e-9 * size:
            raise ValueError(
                "The initial data have changed since the solve, perhaps through a loop variable. Bind that "
                "variable, as in lambda x, k=k: k * x[0], or observe before it changes."
            )
        return Load(self.V, self.data.initial, Support.of_cells(self.domain), density)()

    def _initial_boundary_values(self) -> Array | None:
        fits_boundary = self.method.projection != "own" and self.boundary.values
        return self.boundary.values.at(0.0) if fits_boundary else None

    def solver(self, solves: int, rtol: float = 1e-13) -> ShiftedSolver:
        return ShiftedSolver(self.policy, self.mass, solves, rtol, self.conserved_weights)

    @cached_property
    def initial_force(self) -> Array:
        """`reaction(u₀) − K w₀`, which the corrections of the first steps need."""
        force = -(self.stiffness_at(0.0) @ self.initial)
        return force + self.nonlinear.vector(self.initial, 0.0) if self.nonlinear else force

    @cached_property
    def trace(self) -> DataTrace:
        """Of all the data that vary in time."""
        return DataTrace(self.domain, self.data, self.data.varying)

    def norms(self, states: Iterable[Array]) -> Array:
        """`√(wᵀM w)` for each state."""
        return np.sqrt(reduce(self.comm, [w @ (self.mass @ w) for w in states]))

    def nodal_values(self, w: Array, t: float) -> Array:
        values = self.lifting.at(t)
        values[self.free] += w
        return values

    @property
    def field_space(self) -> fem.FunctionSpace:
        """The space of u. It is discontinuous if there is a partition."""
        return lagrange_space(self.domain, self.method.degree, broken=self.medium.partition is not None)

    def function(self, w: Array, t: float) -> fem.Function:
        """u, in `field_space`."""
        continuous = assign(new_field(self.domain, self.method.degree), self.nodal_values(w, t))
        if self.medium.partition is None:
            return continuous
        u, dofs = new_field(self.domain, self.method.degree, broken=True), self.V.dofmap.list
        k = self.medium.k_on(np.arange(len(dofs)))
        u.x.array[u.function_space.dofmap.list] = k[:, None] * continuous.x.array[dofs]
        return u
