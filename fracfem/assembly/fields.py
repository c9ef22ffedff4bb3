"""The values of data at points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_interval
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants, has_type
from ufl.corealg.traversal import unique_pre_traversal

from fracfem import arrays
from fracfem.assembly.supports import Support, in_regions
from fracfem.assembly.vectors import Accumulator, update_ghosts
from fracfem.checks import Array
from fracfem.geometry.cells import Indices, chunks, push_forward
from fracfem.laplace.time_factor import not_finite
from fracfem.model.data import Piece, Shape
from fracfem.model.input_hints import OF_X_REMEDY
from fracfem.parallel import collective, lasting

# `as_callable` evaluates this number of points at once, which amortises the cost of a call.
_SCRATCH_CELLS = 4096
# No tensor has more components than this, so a longer list holds a value for each point.
_MOST_COMPONENTS = 9


def call(piece: Piece, x: Array, t: float | None, gdim: int = 0) -> Array:
    """A user's function at points of shape (..., 3). With `gdim`, it may give vectors or matrices too."""
    points = np.ascontiguousarray(x.reshape(-1, 3).T)
    count = points.shape[1]
    if count == 0:
        return np.zeros(x.shape[:-1])
    try:
        with np.errstate(all="ignore"):
            raw = piece.value(points, t) if piece.takes_time else piece.value(points)
    except ZeroDivisionError:
        raise not_finite(piece.argument, t) from None
    except (TypeError, ValueError) as error:
        # As from math.sin(x) or ufl.exp(c). The user's own error keeps its type and its traceback.
        error.add_note(f"{piece.argument} was called with x of shape {points.shape}. {OF_X_REMEDY}")
        raise
    rectangular = _rectangular(raw, count)
    if raw is None or np.iscomplexobj(rectangular):
        raise TypeError(f"{piece.argument} must return real numbers, not {raw!r}.")
    values = arrays.read(f"What {piece.argument} returns", rectangular)
    values = _points_first(piece, values, points, gdim)
    if piece.entry:
        values = piece.entry.tensor(piece.argument, values, is_scalar=values.ndim == 1)
    elif piece.rank == 1 and values.ndim == 1 and gdim > 1:
        raise ValueError(f"{piece.argument} must have {gdim} components, but is a scalar.")
    return values.reshape(x.shape[:-1] + values.shape[1:])


def _points_first(piece: Piece, values: Array, points: Array, gdim: int) -> Array:
    """What a function has returned, as a scalar, a vector or a matrix for each point."""
    count = points.shape[1]
    if values.shape in ((), (count,), (1, count)):
        return np.broadcast_to(values.ravel(), count)
    if gdim and values.shape[-1] == count:
        if values.shape[:-1] in ((gdim, gdim), (gdim**2,)) and piece.rank == 2:
            return np.moveaxis(values, -1, 0).reshape(count, gdim, gdim)
        if values.shape[:-1] in ((gdim,), (3,)) and piece.rank == 1:
            return values[:gdim].T
    remedy = f" {OF_X_REMEDY}" if values.shape == points.shape else ""
    raise ValueError(f"{piece.argument} returned shape {values.shape} for x of shape {points.shape}.{remedy}")


def _rectangular(raw: Any, count: int) -> Any:
    """Lets a list of components mix numbers and arrays, as in `lambda x: (x[1], 0)`."""
    if not isinstance(raw, list | tuple) or len(raw) == count > _MOST_COMPONENTS:
        return raw
    return [
        _rectangular(part, count) if isinstance(part, list | tuple) else part + np.zeros(count)
        for part in raw
    ]


def require_finite(piece: Piece, values: Array, x: Array, t: float | None) -> Array:
    finite = np.isfinite(values).reshape(*x.shape[:-1], -1).all(axis=-1) if values.size else np.ones(0, bool)
    if not finite.all():
        raise not_finite(piece.argument, t if piece.takes_time else None, f" at x = {x[~finite][0].tolist()}")
    return values


class Sampler:
    """A sum of pieces at the same reference points of each of `cells`."""

    def __init__(self, pieces: Sequence[Piece], support: Support, points: Array, gdim: int = 0) -> None:
        self._mesh = support.domain.mesh
        self._cells = support.cells
        self._points = points
        self._gdim = gdim
        self._parts = []
        for piece in pieces:
            rows = np.flatnonzero(in_regions(support.domain, support.cells, piece.regions))
            expression = None
            if piece.is_ufl:
                update_ghosts(piece.value)
                expression = fem.Expression(piece.value, points, self._mesh.comm)
            self._parts.append((piece, rows, expression))

    def __call__(self, t: float | None = None) -> Array:
        """Values of shape (cells, points, ...). Among matrices, a scalar stands for a multiple of I."""
        with collective(self._mesh.comm):
            parts = [
                (rows[part], self._values(piece, self._cells[rows[part]], expression, t))
                for piece, rows, expression in self._parts
                for part in chunks(len(rows))
            ]
        shape: Shape = max((values.shape[2:] for _, values in parts), default=())
        if self._gdim:
            shape = max(lasting(self._mesh.comm).allgather(shape))
        total = np.zeros((len(self._cells), len(self._points), *shape))
        for rows, values in parts:
            total[rows] += promote(values, shape)
        return total

    def _values(
        self, piece: Piece, cells: Indices, expression: fem.Expression | None, t: float | None
    ) -> Array:
        x = push_forward(self._mesh, cells, self._points[None])
        if expression is not None:
            values = expression.eval(self._mesh, cells)
        elif piece.is_constant:
            values = np.broadcast_to(piece.value, x.shape[:2] + piece.value.shape)
        else:
            values = call(piece, x, t, self._gdim)
        factor = 1.0 if piece.factor is None or t is None else piece.factor(t)
        return factor * require_finite(piece, values, x, t)


def promote(values: Array, shape: Shape) -> Array:
    """Values of shape (cells, points) as multiples of the identity, or as vectors of one component."""
    if values.ndim > 2 or not shape:
        return values
    return values[..., None, None] * np.eye(shape[0]) if len(shape) == 2 else values[..., None]


def promoted_sum(summands: Sequence[Array]) -> Array:
    """The sum of values of shape (cells, points, ...), of which some may be scalars among tensors."""
    shape = max(values.shape[2:] for values in summands)
    return sum((promote(values, shape) for values in summands[1:]), promote(summands[0], shape))


class Interpolator:
    """Nodal values on a support, and 0 elsewhere. Where cells disagree at a dof, it takes their mean.

    `divisor` maps cells to a number for each, by which its values are divided first.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        pieces: Sequence[Piece],
        support: Support,
        count: Array | None = None,
        divisor: Callable[[Indices], Array] | None = None,
    ) -> None:
        self._V = V
        points = V.element.interpolation_points
        gdim = V.mesh.geometry.dim
        self._count = np.maximum(multiplicity(V, support) if count is None else count, 1)
        self._parts = []
        for number, (cells, local) in enumerate(support.local_dofs(V)):
            given = [_on_facet(piece, V.mesh, number) if has_normal(piece) else piece for piece in pieces]
            sampler = Sampler(given, Support(support.domain, cells), points[local], gdim)
            dofs = V.dofmap.list[cells][:, local]
            self._parts.append((dofs, sampler, divisor(cells)[:, None] if divisor else 1))

    def __call__(self, t: float | None = None, component: int | None = None) -> Array:
        sums = Accumulator(self._V)
        for dofs, sampler, divisor in self._parts:
            values = sampler(t)
            sums.add(dofs, (values if values.ndim == 2 else values[..., component]) / divisor)
        return sums.total() / self._count


def has_normal(piece: Piece) -> bool:
    return piece.is_ufl and has_type(piece.value, ufl.FacetNormal)


def _on_facet(piece: Piece, mesh: Mesh, number: int) -> Piece:
    """With the normal of each cell's facet of this number, `J⁻ᵀ n̂ / |J⁻ᵀ n̂|`, in place of `FacetNormal`."""
    reference = basix.cell.facet_outward_normals(mesh.basix_cell())[number]
    normal = ufl.JacobianInverse(mesh).T * ufl.as_vector(reference.tolist())
    unit = normal / ufl.sqrt(ufl.dot(normal, normal))
    return replace(piece, value=ufl.replace(piece.value, {ufl.FacetNormal(mesh): unit}))


def multiplicity(V: fem.FunctionSpace, support: Support) -> Array:
    """How many of the support's cells or facets hold each dof."""
    count = Accumulator(V)
    for cells, local in support.local_dofs(V):
        count.add(V.dofmap.list[cells][:, local], 1.0)
    return count.total()


def may_jump(expression: ufl.core.expr.Expr) -> bool:
    """Whether this is a function of x alone, with a jump or a kink that FFCx's fixed rules would miss."""
    return _is_pointwise(expression) and any(map(_is_piecewise, unique_pre_traversal(expression)))


def may_be_rough(expression: ufl.core.expr.Expr) -> bool:
    """Whether this is a function of x alone that is no polynomial, so that it may have a narrow feature."""
    return _is_pointwise(expression) and not all(map(_keeps_polynomials, unique_pre_traversal(expression)))


def _is_pointwise(expression: ufl.core.expr.Expr) -> bool:
    types = ufl.classes
    plain = types.SpatialCoordinate | types.ConstantValue | types.MultiIndex | types.Constant | types.Label
    nodes = unique_pre_traversal(expression)
    return all(isinstance(node, plain) for node in nodes if isinstance(node, types.Terminal))


def _is_piecewise(node: ufl.core.expr.Expr) -> bool:
    types = ufl.classes
    return isinstance(node, types.Conditional | types.Abs | types.MinValue | types.MaxValue)


def _keeps_polynomials(node: ufl.core.expr.Expr) -> bool:
    types = ufl.classes
    if isinstance(node, types.Division):
        return not has_type(node.ufl_operands[1], ufl.SpatialCoordinate)
    if isinstance(node, types.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, types.IntValue) and exponent.value() >= 0:
            return True
    if isinstance(node, types.Power | types.MathFunction | types.BesselFunction | types.Atan2):
        return not has_type(node, ufl.SpatialCoordinate)
    return not _is_piecewise(node)


def as_callable(expression: ufl.core.expr.Expr, mesh: Mesh) -> Callable[[Array], Array]:
    """Evaluate a UFL expression of x anywhere, by moving the vertices of a scratch mesh to the points."""
    scratch = create_interval(MPI.COMM_SELF, _SCRATCH_CELLS, [0, 1], gdim=mesh.geometry.dim)
    constants = extract_constants(expression)
    moved = {constant: fem.Constant(scratch, constant.value) for constant in constants}
    moved[ufl.SpatialCoordinate(mesh)] = ufl.SpatialCoordinate(scratch)
    # The scratch mesh has other gradients, so derivatives are expanded first. That keeps the mesh alive for
    # good, so an expression without any is left alone.
    if has_type(expression, ufl.classes.Derivative):
        expression = expand_derivatives(expression)
    compiled = fem.Expression(ufl.replace(expression, moved), np.zeros((1, 1)), mesh.comm)
    first_vertices = scratch.geometry.dofmaps[0][:, 0]

    def evaluate(x: Array) -> Array:
        values = np.empty(x.shape[1])
        for part in chunks(len(values), _SCRATCH_CELLS):
            cells = np.arange(part.stop - part.start, dtype=np.int32)
            scratch.geometry.x[first_vertices[cells]] = x.T[part]
            values[part] = compiled.eval(scratch, cells)[:, 0]
        return values

    return evaluate
