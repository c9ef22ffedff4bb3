"""All that is nonlinear in the semidiscrete system, and its Jacobian:

`R(u)_i = ∫ reaction(u) φ_i + ∫ flux(u) φ_i ds − ∫ diffusivity(u) ∇u·∇φ_i`, at `u = k (w + lifting(t))`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import has_type

from fracfem.algebra.matrix import Matrix
from fracfem.algebra.profiling import logged
from fracfem.assembly.forms import weighted
from fracfem.assembly.matrices import assemble_into
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import assemble, assign, update_ghosts
from fracfem.checks import Array
from fracfem.geometry.cells import push_forward
from fracfem.model.boundary import Neumann
from fracfem.model.data import Piece
from fracfem.parallel import collective, reduce
from fracfem.semidiscrete.forcing import Forcing
from fracfem.space.coefficients import least_eigenvalues
from fracfem.space.discretisation import Discretisation
from fracfem.space.expressions import compiled, denominators, expression_of

# Each iteration on a step comes back to the same stages, of which two schemes have fewer than this.
_REMEMBERED_TIMES = 20
# Where a diffusivity vanishes, the error in time may take it below 0 by this fraction of its largest value.
_UNDERSHOOT = 1e-3


class _NonlinearTerm(NamedTuple):
    """A source on cells, an inflow on facets, or a diffusivity."""

    expression: Any
    support: Support
    is_diffusivity: bool = False


class NonlinearTerms:
    """`slopes` is the diagonal of the last `tangent` without its diffusion, which bounds any growth."""

    def __init__(self, space: Discretisation, lifting: Forcing) -> None:
        V = space.V
        self._k = space.medium.k
        self._free = space.free
        self._rows = space.rows
        self._comm = space.comm
        self._lifted = lru_cache(_REMEMBERED_TIMES)(lifting.at)
        self._lifting_varies = bool(lifting.general) or any(factor for factor, _ in lifting.separable)
        self._p = fem.Function(V)
        self._zero = fem.Constant(V.mesh, 0.0)
        self.name = "a reaction" if space.data.reaction else "a Nonlinear diffusivity or flux"
        self._terms = self._collect(space)
        expressions = [term.expression for term in self._terms]
        self.is_symmetric = not any(
            term.is_diffusivity or has_type(term.expression, ufl.classes.Derivative) for term in self._terms
        )

        has_poles = any(True for each in expressions for _ in denominators(each, self._p))
        self._beside = self._p.copy() if has_poles else None
        self._past_a_pole = fem.Constant(V.mesh, 0.0)
        self._forms = [compiled(self._form(term, is_guarded=True)) for term in self._terms]
        self._jacobians = [compiled(self._form(term), by=self._p) for term in self._terms]
        self._full_tangent = space.full_mass.blank()
        self._tangent = space.restrict(self._full_tangent)
        self.slopes = np.zeros(space.size)
        self._points = basix.make_quadrature(V.mesh.basix_cell(), 2 * space.method.degree)[0]
        self._diffusivities = [
            (
                fem.Expression(term.expression * (1 + self._zero), self._points, V.mesh.comm),
                term.support.cells,
            )
            for term in self._terms
            if term.is_diffusivity
        ]

    def _collect(self, space: Discretisation) -> list[_NonlinearTerm]:
        """The diffusivities come last."""
        u = self._p if self._k is None else self._k * self._p
        cells = Support.of_cells(space.domain)
        terms = []

        def add(piece: Piece, support: Support, is_diffusivity: bool = False) -> None:
            with collective(self._comm):
                expression = expression_of(piece, u, space.V.mesh.geometry.dim)
            update_ghosts(expression)
            terms.append(_NonlinearTerm(expression, support.within(piece.regions), is_diffusivity))

        for piece in space.data.reaction:
            add(piece, cells)
        for part, facets in space.boundary.supports(Neumann):
            for piece in part.nonlinear:
                add(piece, facets)
        for piece in space.data.nonlinear_diffusivity:
            add(piece, cells, is_diffusivity=True)
        return terms

    def _form(self, term: _NonlinearTerm, is_guarded: bool = False) -> ufl.Form:
        p = self._p
        support = term.support
        domain = term.support.domain
        v = ufl.TestFunction(p.function_space)
        # The zero keeps the Jacobian from vanishing when the term does not depend on u.
        integrand = self._zero * p * v
        if term.is_diffusivity:
            gradient = ufl.grad(p) if self._k is None else self._k * ufl.grad(p)
            integrand -= ufl.dot(term.expression * gradient, ufl.grad(v))
        else:
            integrand += term.expression * v
        for denominator in denominators(term.expression, p) if is_guarded else ():
            has_crossed = denominator * ufl.replace(denominator, {p: self._beside}) < 0
            integrand += ufl.conditional(has_crossed, self._past_a_pole, 0) * v
        kind = "dx" if support.local_facets is None else "ds"
        measure = ufl.Measure(kind, domain.mesh, subdomain_id=1, subdomain_data=[(1, support.entities())])
        return weighted(integrand, domain.mesh, domain.symmetry) * measure

    def _values(self, w: Array, t: float) -> Array:
        values = self._lifted(t if self._lifting_varies else 0.0).copy()
        values[self._free] += w
        return values

    def free_values(self, w: Array, t: float) -> Array:
        """What the terms see at the free dofs."""
        return self._values(w, t)[self._free]

    @logged("Assembly")
    def full_vector(self, w: Array, t: float, beside: Array | None = None) -> Array:
        """It is NaN if a pole lies between w and `beside`, since no solution crosses one."""
        assign(self._p, self._values(w, t))
        if self._beside is not None:
            self._past_a_pole.value = 0.0 if beside is None else np.nan
            assign(self._beside, self._values(w if beside is None else beside, t))
        return sum(map(assemble, self._forms[1:]), assemble(self._forms[0]))

    def vector(self, w: Array, t: float, beside: Array | None = None) -> Array:
        return self.full_vector(w, t, beside)[self._free]

    def tangent(self, w: Array, t: float) -> Matrix:
        """R′(u) on the free dofs. The next call overwrites it."""
        assign(self._p, self._values(w, t))
        for index, (term, jacobian) in enumerate(zip(self._terms, self._jacobians, strict=True)):
            assemble_into(self._full_tangent, jacobian, add=index > 0)
            if not term.is_diffusivity:
                self.slopes = self._full_tangent.diagonal()[self._free]
        return self._full_tangent.restricted(self._rows, reuse=self._tangent)

    def inflow(self, within: Support) -> Callable[[Array, float], float] | None:
        """`(w, t) ↦ ∫ flux(u) ds` over these facets, if any flux depends on u."""
        fluxes = [term for term in self._terms if term.support.facets is not None]
        parts = [term._replace(support=term.support.shared_with(within)) for term in fluxes]
        forms = [compiled(self._form(part)) for part in parts]

        def total(w: Array, t: float) -> float:
            assign(self._p, self._values(w, t))
            return float(reduce(self._comm, sum(assemble(form).sum() for form in forms)))

        return total if forms else None

    def require_admissible(self, w: Array, t: float) -> None:
        """Backward diffusion has no solution that a mesh could converge to."""
        if not self._diffusivities:
            return
        assign(self._p, self._values(w, t))
        mesh = self._p.function_space.mesh
        for expression, cells in self._diffusivities:
            with collective(self._comm):
                values = least_eigenvalues(expression.eval(mesh, cells)) if len(cells) else np.zeros((0, 1))
            largest = reduce(self._comm, values.max(initial=0), MPI.MAX)
            with collective(self._comm):
                if values.min(initial=0) < -_UNDERSHOOT * largest:
                    cell, point = np.unravel_index(values.argmin(), values.shape)
                    position = push_forward(mesh, cells[[cell]], self._points[None, [point]])
                    x = position[0, 0, : mesh.geometry.dim]
                    raise ValueError(
                        f"diffusivity has turned negative: it is {values.min():.3g} at x = "
                        f"{x.round(6).tolist()} and t = {t:g}. If u only undershoots beside rough data, use "
                        "LumpedMass(), or bound the diffusivity with ufl.max_value."
                    )
