"""The outflow through a boundary, as the discrete equations account for it."""

from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracfem import diagnostics
from fracfem.assembly.forms import integral
from fracfem.assembly.loads import basis_integrals
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import Accumulator, assemble
from fracfem.checks import Array
from fracfem.geometry.cells import push_forward, spanned_measure
from fracfem.geometry.domain import Name
from fracfem.integrators.interface import Equation
from fracfem.integrators.time_factors import resolve
from fracfem.integrators.trajectory import Trajectory
from fracfem.laplace.approximation import approximate
from fracfem.laplace.contour import free_angle
from fracfem.laplace.derivative import Derivative
from fracfem.laplace.response import Response
from fracfem.laplace.signals import Signal
from fracfem.model.boundary import Dirichlet
from fracfem.parallel import reduce
from fracfem.results.functional import contract, evaluate, sample
from fracfem.space.coefficients import FacetCoefficient, carried_in
from fracfem.space.system import System

# A Robin exchange this much faster than diffusion leaves a flux fewer than seven digits.
_MOST_CANCELLATION = 1e9


class FluxObserver:
    """Neumann and Robin parts give their flux by their condition, and Dirichlet parts by the residual

        outflow = −χ · (M φ(∂_t)(u − u₀) + K u − b),

    where χ is 1 on the part. The residual vanishes at the free dofs, so χ may be extended there at will.
    The extension that is orthogonal in M leaves only the derivative of the boundary values, a known function
    (theory, eq. 6.1 and 6.2).
    """

    def __init__(self, system: System, name: Name | None, run_times: Array) -> None:
        self._system = system
        boundary = system.boundary
        self._support = support = Support.of_facets(system.domain, None if name is None else [name])
        self.test = system.extend(self._dirichlet_share(name))
        ones = np.ones(len(self.test))
        self._exchanges = boundary.robin_outflows(support)
        self._sources = contract(self.test, system.full_load) + contract(-ones, boundary.inflow(support))
        exchange = sum(outflow(0.0).sum() for outflow in self._exchanges)
        exchange, volume = reduce(system.comm, [exchange, (system.full_mass @ ones).sum()])
        self._is_stiff = exchange > _MOST_CANCELLATION * system.spectrum[0] * volume
        self._nonlinear_inflow = system.nonlinear and system.nonlinear.inflow(support)
        self._held = self._held_signals(run_times)
        self._advection = _Advection(system, support, system.medium.k) if system.data.velocity else None
        self._fixed_weights = None if system.stiffness.varies else self._weights(0.0)

    def __call__(self, trajectory: Trajectory, times: Array, equation: Equation | None = None) -> Array:
        """`equation` is the one that the trajectory solves, if it is not the system's own."""
        system = self._system
        equation = equation or Equation(self._system.derivative)
        if self._fixed_weights is not None:
            outflow = evaluate(system, self._fixed_weights, trajectory, times)
        else:
            outflow = np.array(
                [evaluate(system, self._weights(t), trajectory, np.array([t]))[0] for t in times]
            )
        sources = sample(self._sources, times)
        outflow = equation.stiffness_scale * outflow + sources
        if self._is_stiff and np.abs(sources).max() > _MOST_CANCELLATION * np.abs(outflow).max():
            diagnostics.warn(
                "Flux is lost in rounding: it is a huge Robin coefficient times a tiny difference from the "
                "ambient value. Use Dirichlet for such a boundary."
            )
        if system.nonlinear and system.rows is not None:
            local = [self.test @ system.nonlinear.full_vector(trajectory.state(t), t) for t in times]
            outflow += reduce(system.comm, local)
        if self._nonlinear_inflow:
            outflow -= [self._nonlinear_inflow(trajectory.state(t), t) for t in times]
        return outflow - self._rate_of_held_mass(times, equation.derivative)

    def _weights(self, t: float) -> Array:
        """The part of the outflow that is linear in u(t): `−Kᵀχ`, Robin exchange and advection."""
        weights = -self._system.stiffness.at(t).transposed_times(self.test)
        for exchange in self._exchanges:
            weights += exchange(t)
        return weights + self._advection(t) if self._advection else weights

    def _dirichlet_share(self, name: Name | None) -> Array:
        """χ. A dof where this boundary meets another Dirichlet one is shared by the sizes of their facets."""
        system = self._system
        support = self._support
        # By dof: the size of the Dirichlet facets around it that belong to this boundary, and of all.
        own, total = np.zeros((2, len(system.boundary.fixed)))
        unaccounted = ~support.is_exterior()
        for _, dirichlet in system.boundary.supports(Dirichlet):
            unaccounted &= ~support.among(dirichlet.facets)
            own += _facet_sizes(system.V, dirichlet.where(dirichlet.among(support.facets)))
            total += _facet_sizes(system.V, dirichlet)
        if reduce(system.comm, unaccounted.any()):
            raise ValueError(
                f"Flux needs exterior or Dirichlet facets, but {name!r} has other interior ones."
            )
        return own / np.where(total > 0, total, 1)

    def _held_signals(self, run_times: Array) -> list[tuple[float, Signal | None]]:
        """`χ · M (u − u₀)` as a sum of multiples of signals and of the unit step."""
        system = self._system
        held = contract(system.full_mass @ self.test, system.lifting)
        initial = float(reduce(system.comm, self.test @ system.initial_moments))
        signals: list[tuple[float, Signal | None]] = [(-initial, None)]
        if (positive := run_times[run_times > 0]).size:
            for factor, value in held.separable:
                signals.append((value[0], resolve(system.comm, factor, positive) if factor else None))
            if general := replace(held, separable=()):
                signals.append((1.0, approximate(lambda t: general.at(t)[0], positive.min(), positive.max())))
        return signals

    def _rate_of_held_mass(self, times: Array, derivative: Derivative) -> Array:
        """`φ(∂_t)` of the held mass: the response (theory, eq. 2.1) whose transfer function is φ."""
        system = self._system
        angle = free_angle(derivative.highest_order)
        total = np.zeros(len(times))
        for size, signal in self._held:
            if size:
                total += size * Response(times, signal, angle)(derivative.symbol)[:, 0]
        if (
            system.initial_rate is not None
        ):  # Orders above 1 act on u − u₀ − t u₁, and t is the step's integral.
            size = float(reduce(system.comm, self.test @ system.rate_moments))
            total -= size * Response(times, None, angle)(lambda z: derivative.rate_symbol(z) / z)[:, 0]
        return total


def _facet_sizes(V: fem.FunctionSpace, support: Support) -> Array:
    """The size of the support's facets around each dof."""
    sums = Accumulator(V)
    for cells, local in support.local_dofs(V):
        points = V.element.interpolation_points[local[: support.dim + 1]]
        corners = push_forward(V.mesh, cells, points[None])
        sums.add(V.dofmap.list[cells][:, local], spanned_measure(corners[:, 1:] - corners[:, :1])[:, None])
    return sums.total()


class EffluentObserver(FluxObserver):
    """The outflow over the flow of water, `∫ velocity·n ds`."""

    def __init__(self, system: System, name: Name, run_times: Array) -> None:
        if not system.data.velocity:
            raise ValueError("Effluent needs a velocity, and the problem has none. Use Flux.")
        super().__init__(system, name, run_times)
        self._name = name
        self._water = _Advection(system, self._support, None)
        self._steady_flow = None if any(p.varies_in_time for p in system.data.velocity) else self._flow(0.0)
        if self._steady_flow == 0:
            raise ValueError(f"Effluent needs a flow of water, and there is none through {name!r}. Use Flux.")

    def __call__(self, trajectory: Trajectory, times: Array, equation: Equation | None = None) -> Array:
        flow = np.array([self._steady_flow or self._flow(t) for t in times])
        if not flow.all():
            t = times[flow == 0][0]
            diagnostics.warn(f"Effluent is NaN at t = {t:g}, when no water flows through {self._name!r}.")
        scale = equation.stiffness_scale if equation else 1  # The velocity is part of K.
        return super().__call__(trajectory, times, equation) / np.where(flow == 0, np.nan, scale * flow)

    def _flow(self, t: float) -> float:
        """0 if it is rounding, as it is along a wall, or where as much enters as leaves."""
        flows = self._water(t)
        comm = self._system.comm
        total, area = reduce(comm, [flows.sum(), self._area.sum()])
        return float(total) if abs(total) > 1e-12 * area * self._water.top_speed() else 0.0

    @cached_property
    def _area(self) -> Array:
        return basis_integrals(self._system.V, self._support)


class _Advection:
    """`∫ weight velocity·n φ_i ds` over the exterior facets of a support."""

    def __init__(self, system: System, support: Support, weight: fem.Function | None) -> None:
        outer = support.where(support.is_exterior())
        velocity = system.data.velocity
        self._comm = system.comm
        self._parts = []
        for patch in system.boundary.patches(outer, velocity):
            nodal = FacetCoefficient(patch.space, velocity, patch.support, 0.0)
            form = integral(carried_in, [nodal.expression], [system.V], patch.support, [weight])
            self._parts.append((nodal, form))

    def __call__(self, t: float) -> Array:
        for nodal, _ in self._parts:
            nodal.update(t)
        return -np.sum([assemble(form) for _, form in self._parts], axis=0)

    def top_speed(self) -> float:
        """The largest component of the velocity, at the time of the last call."""
        speeds = [np.abs(nodal.values).max(initial=0) for nodal, _ in self._parts]
        return float(reduce(self._comm, max(speeds), MPI.MAX))
