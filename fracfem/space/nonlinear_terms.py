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
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type

from fracfem.algebra.matrix import Matrix
from fracfem.algebra.profiling import logged
from fracfem.assembly.batches import BatchAssembler, compiled
from fracfem.assembly.forms import weighted
from fracfem.assembly.literals import with_numbers_as_data
from fracfem.assembly.matrices import assemble_into
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import assemble, assign, owned_size, update_ghosts
from fracfem.checks import Array
from fracfem.geometry.cells import push_forward
from fracfem.model.boundary import Neumann
from fracfem.model.data import Piece
from fracfem.model.unknown import Unknown
from fracfem.parallel import collective, reduce
from fracfem.semidiscrete.forcing import Forcing
from fracfem.semidiscrete.system import Nonlinearity
from fracfem.space.coefficients import least_eigenvalues
from fracfem.space.data_signs import DataSigns
from fracfem.space.discretisation import Discretisation
from fracfem.space.expressions import Continuation, denominators, expression_of, has_kinks
from fracfem.space.term_samples import TermSampler, is_polynomial

# Each iteration on a step comes back to the same stages, of which two schemes have fewer than this.
_REMEMBERED_TIMES = 20
# Where a diffusivity vanishes, the error in time may take it below 0 by this fraction of its largest value.
_UNDERSHOOT = 1e-3
# A failure is put down to an undershoot that exceeds this fraction of the largest value.
_SPURIOUS_FRACTION = 0.1


class _NonlinearTerm(NamedTuple):
    """A source on cells, an inflow on facets, or a diffusivity."""

    expression: Any
    support: Support
    is_diffusivity: bool = False


class NonlinearTerms(Nonlinearity):
    """`slopes` is the diagonal of the last `tangent` without its diffusion, which bounds any growth."""

    def __init__(self, space: Discretisation, lifting: Forcing, signs: DataSigns | None) -> None:
        """Without `signs` there is no maximum principle."""
        V = space.V
        self._k = space.medium.k
        self._free = space.free
        self._rows = space.rows
        self._comm = space.comm
        self._work = space.policy.work
        self._signs = signs
        self._may_undershoot = space.consistent_fraction > 0
        self._lifted = lru_cache(_REMEMBERED_TIMES)(lifting.at)
        self._lifting_varies = lifting.varies
        self._p = Unknown(V)
        self._zero = fem.Constant(V.mesh, 0.0)
        self._is_continued = fem.Constant(V.mesh, 1.0)
        self.name = "a reaction" if space.data.reaction else "a Nonlinear diffusivity or flux"
        given = self._collect(space)
        self.is_symmetric = not any(
            term.is_diffusivity or has_type(term.expression, ufl.classes.Derivative) for term in given
        )
        self.has_kinks = any(has_kinks(term.expression, self._p) for term in given)
        continuation = Continuation(self._p, self._is_continued, self._zero)
        self._terms = [
            term._replace(expression=continuation.of(term.expression, term.is_diffusivity)) for term in given
        ]
        expressions = [term.expression for term in self._terms]
        self._has_limited_range = any(
            new is not old.expression for new, old in zip(expressions, given, strict=True)
        )
        sampled = [t.expression for t in given if not is_polynomial(t.expression, self._p)]
        self._sampler = TermSampler(sampled, self._p) if sampled else None

        has_poles = any(True for each in expressions for _ in denominators(each, self._p))
        self._beside = self._p.copy() if has_poles else None
        self._past_a_pole = fem.Constant(V.mesh, 0.0)
        forms = [self._form(term, is_guarded=True) for term in self._terms]
        self._assemble = BatchAssembler(forms, [self._p] if self._beside is None else [self._p, self._beside])
        self._jacobians = [compiled(self._form(term), by=self._p) for term in self._terms]
        self._at_zero = self._assembled(np.zeros((1, owned_size(V))))[0]
        self._latest_state = np.zeros(space.size), 0.0
        self._full_tangent = space.full_mass.blank()
        self._tangent = space.restrict(self._full_tangent)
        self.slopes = np.zeros(space.size)
        self._points = basix.make_quadrature(V.mesh.basix_cell(), 2 * space.method.degree)[0]
        self._diffusivities = []
        for term in self._terms:
            if term.is_diffusivity:
                values = with_numbers_as_data(term.expression * (1 + self._zero), V.mesh)
                self._diffusivities.append(
                    (fem.Expression(values, self._points, self._comm), term.support.cells)
                )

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

    def _set_time(self, t: float) -> None:
        """The terms are continued below 0 only while the true u cannot be there."""
        if self._has_limited_range:
            self._is_continued.value = self._is_nonnegative(t)

    def _is_nonnegative(self, t: float) -> bool:
        return self._signs is not None and self._signs.are_nonnegative(t, self._at_zero)

    def _set_state(self, w: Array, t: float) -> None:
        self._set_time(t)
        assign(self._p, self._values(w, t))

    def free_values(self, w: Array, t: float) -> Array:
        """What the terms see at the free dofs."""
        return w + self._lifted(t if self._lifting_varies else 0.0)[self._free]

    def sample(self, entries: NDArray, values: Array) -> Array:
        return self._sampler(self._free[entries], values) if self._sampler else np.zeros((0, *values.shape))

    @logged("Assembly")
    def _assembled(self, values: Array, beside: Array | None = None) -> Array:
        """By (state, dof). It is NaN if a pole lies between a state and its row of `beside`."""
        if self._beside is None:
            return self._assemble(values)
        self._past_a_pole.value = 0.0 if beside is None else np.nan
        return self._assemble(values, values if beside is None else beside)

    def full_vector(self, w: Array, t: float) -> Array:
        self._set_time(t)
        return self._assembled(self._values(w, t)[None])[0]

    def vector(self, w: Array, t: float) -> Array:
        return self.full_vector(w, t)[self._free]

    def vector_as_given(self, w: Array, t: float) -> Array:
        self._is_continued.value = 0
        return self._assembled(self._values(w, t)[None])[0, self._free]

    def stage_vectors(self, states: Array, times: Array, start: Array) -> Array:
        values = self._stage_values(states, times)
        if self._has_limited_range and reduce(self._comm, (values < 0).any()):
            for t in times[:-1]:  # A datum may be negative only inside the step.
                self._set_time(t)
        self._set_time(times[-1])
        beside = None if self._beside is None else self._stage_values(np.tile(start, (len(times), 1)), times)
        return np.take(self._assembled(values, beside), self._free, axis=1)

    def _stage_values(self, states: Array, times: Array) -> Array:
        values = np.zeros((len(times), len(self._at_zero)))
        for row, state, t in zip(values, states, times, strict=True):
            row[self._free] = state
            row += self._lifted(t if self._lifting_varies else 0.0)
        return values

    def tangent(self, w: Array, t: float) -> Matrix:
        """R′(u) on the free dofs. The next call overwrites it."""
        self._set_state(w, t)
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
            self._set_state(w, t)
            return float(reduce(self._comm, sum(assemble(form).sum() for form in forms)))

        return total if forms else None

    def accept(self, w: Array, t: float) -> None:
        self._latest_state = w, t
        if self._has_limited_range and not self._work.is_clipped and self._is_nonnegative(t):
            differs = not np.array_equal(self.vector_as_given(w, t), self.vector(w, t))
            self._work.is_clipped = bool(reduce(self._comm, differs))
        if self._diffusivities:
            self._require_forward_diffusion(w, t)

    def header(self) -> dict[str, Any]:
        first_negative = self._signs.first_negative if self._signs else 0.0
        return {"first_negative_datum": float(first_negative) if first_negative < np.inf else None}

    def restore(self, header: dict[str, Any]) -> None:
        """A checkpoint that does not tell was written by a run that clipped nothing."""
        first_negative = header.get("first_negative_datum", 0.0)
        if self._signs and first_negative is not None:
            self._signs.first_negative = first_negative

    def advice(self) -> str:
        w, t = self._latest_state
        values = self.free_values(w, t)
        below, above = reduce(self._comm, [(-values).max(initial=0), values.max(initial=0)], MPI.MAX)
        if not self._may_undershoot:
            return ""
        if self._has_limited_range:
            return (
                " If u has left the range of a nonlinear term only because these elements overshoot or "
                "undershoot beside rough data, use LumpedMass(), or bound u in the term with ufl.min_value."
            )
        if below > _SPURIOUS_FRACTION * above and self._is_nonnegative(t):
            return (
                f" The true u stays ≥ 0, but the elements undershoot beside rough data, to {-below:.3g}. "
                "LumpedMass() does not. Or bound the term, as with ufl.max_value(u, 0)."
            )
        return ""

    def _require_forward_diffusion(self, w: Array, t: float) -> None:
        """Backward diffusion has no solution that a mesh could converge to."""
        self._set_state(w, t)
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
