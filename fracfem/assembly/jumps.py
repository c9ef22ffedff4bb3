"""Coefficients that jump inside cells.

The solution has a kink at such a jump, which no cell can follow. A thin barrier may then let many times too
much through, however well the coefficient is integrated.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import unique_pre_traversal

from fracfem import diagnostics
from fracfem.assembly.fields import call, has_normal
from fracfem.assembly.supports import SIMPLEX, Support, in_regions
from fracfem.checks import Array
from fracfem.geometry.cells import Indices, first_place, push_forward, towards_centre
from fracfem.model.data import Piece
from fracfem.parallel import collective

# A jump below this fraction of the coefficient's size in its cell does too little harm for a warning.
_LEAST_JUMP = 0.02
# A size below this fraction of the largest anywhere is rounding.
_NEGLIGIBLE = 1e-14
# To bound the cost, the search takes this number of cells in which the coefficient varies, and of any others.
_SEARCHED_CELLS = 4096
# A small mesh gets about this number of samples in all, to find layers thinner than a cell.
_SAMPLES = 8192
# This limit keeps the compiled expressions small on a mesh of very few cells.
_SAMPLES_PER_EDGE = 32
# Samples at vertices move this fraction of the way to the centre, to leave out a jump at a facet.
_VERTEX_INSET = 1e-3
# The others move further, to leave out the sliver between a straight facet and a curved interface.
_FACET_INSET = 0.15
# After this number of halvings, even a fifth root has lost all but 0.4% of its change.
_HALVINGS = 40
# Samples of a facet move this fraction into the cell, or rounding would decide a test like `x[0] == 0`.
_OFF_FACET = 1e-6


def warn_of_jump(pieces: Sequence[Piece], support: Support, values: Array, t: float | None) -> bool:
    """`values` are those of the pieces' sum by (cell, point, ...). Tells whether it warned."""
    mesh = support.domain.mesh
    for piece in filter(_may_jump, pieces):
        rows = np.flatnonzero(in_regions(support.domain, support.cells, piece.regions))
        sampled = mean_component(values if len(rows) == len(values) else values[rows], 2)
        points = _samples(mesh.basix_cell(), _per_edge(mesh))
        search = _jump_search(piece, mesh, points, t)
        with collective(mesh.comm):
            places = np.zeros((0, 3))
            # These points are not the assembly's, and a table of the user's may end just short of them.
            with suppress(ValueError), np.errstate(all="ignore"):
                chosen = _rows_to_search(piece, mesh, support.cells[rows], sampled, t)
                floor = _NEGLIGIBLE * max(sampled.max(initial=0), -sampled.min(initial=0))
                sizes = np.maximum(np.abs(sampled[chosen]).max(axis=1), floor)
                places = search(support.cells[rows[chosen]], sizes) if len(chosen) else places
        if (place := first_place(mesh, places)) is not None:
            when = f" at t = {t:g}" if piece.takes_time else ""
            diagnostics.warn(
                f"{piece.argument} jumps inside a cell, near x = {place}{when}. The error then falls slowly, "
                "and a thin layer can be far off. Put mesh nodes on the jump, as interval(edges, n) does. To "
                "accept a staircase of whole cells, give a dict of regions or a Function of degree 0."
            )
            return True
    return False


def warn_of_jump_on_facets(pieces: Sequence[Piece], support: Support, t: float | None) -> None:
    """A Robin coefficient is read at the nodes, so a patch that lies between them would be lost."""
    mesh = support.domain.mesh
    for piece in filter(_may_jump, pieces):
        if support.dim == 0 or has_normal(piece):
            continue
        places = [np.zeros((0, 3))]
        inside = _samples(SIMPLEX[support.dim], _per_edge(mesh))
        for cells, (corners,) in support.within(piece.regions).reference_simplices():
            points = corners[0] + inside @ (corners[1:] - corners[0])
            points = towards_centre(mesh.basix_cell(), points, _OFF_FACET)
            search = _jump_search(piece, mesh, points, t)
            with collective(mesh.comm), suppress(ValueError), np.errstate(all="ignore"):
                if len(cells):
                    places.append(search(cells, np.zeros(len(cells))))
        if (place := first_place(mesh, np.vstack(places))) is not None:
            diagnostics.warn(
                f"{piece.argument} jumps inside a facet, near x = {place}. It is read at the nodes, so a "
                "narrow patch can be far off. Put mesh nodes on the jump, and give each side its own "
                "boundary and condition."
            )
            return


def bisect_jumps(
    function: Callable[[Array], Array], x: Array, sampled: Array, least: Array | float
) -> tuple[Array, Array]:
    """Follow the half of each segment in which a function changes more, while that is more than `least`.

    A cell's segment joins the least and the greatest of the values `sampled` at its points `x`, which have
    the shape (cell, point, 3). Gives the ends and values of the segments that remain, which hold a jump.
    """
    ends = x[np.arange(len(x))[:, None], np.c_[sampled.argmin(axis=1), sampled.argmax(axis=1)]]
    values = function(ends)
    least = np.broadcast_to(least, len(ends))
    for _ in range(_HALVINGS):
        remains = np.abs(values[:, 1] - values[:, 0]) > least
        ends = ends[remains]
        values = values[remains]
        least = least[remains]
        if len(ends) == 0:
            break
        middle = (ends[:, 0] + ends[:, 1]) / 2
        value = function(middle[:, None])
        rows = np.arange(len(ends))
        nearer = np.abs(values - value).argmin(axis=1)
        ends[rows, nearer] = middle
        values[rows, nearer] = value[:, 0]
    return ends, values


def _may_jump(piece: Piece) -> bool:
    return has_type(piece.value, ufl.classes.Conditional) if piece.is_ufl else callable(piece.value)


def mean_component(values: Array, axes: int) -> Array:
    """A mean of the components after the first `axes` axes. Its irrational weights let no jump cancel."""
    if values.ndim == axes:
        return values
    weights = _component_weights(int(np.prod(values.shape[axes:])))
    return values.reshape(*values.shape[:axes], len(weights)) @ weights


def _component_weights(count: int) -> Array:
    return np.sqrt(np.arange(1, count + 1)) / count


def _per_edge(mesh: Mesh) -> int:
    dim = mesh.topology.dim
    per_cell = _SAMPLES / max(mesh.topology.index_map(dim).size_global, 1)
    # A power of two, so that few sets of points are ever compiled.
    return int(np.clip(2 ** np.floor(np.log2(per_cell) / dim), 2, _SAMPLES_PER_EDGE))


@cache
def _samples(cell: basix.CellType, per_edge: int) -> Array:
    vertices = towards_centre(cell, basix.geometry(cell), _VERTEX_INSET)
    lattice = basix.create_lattice(cell, per_edge, basix.LatticeType.equispaced, True)
    inset = _VERTEX_INSET if cell == basix.CellType.interval else _FACET_INSET
    return np.vstack([vertices, towards_centre(cell, lattice, inset)])


def _rows_to_search(piece: Piece, mesh: Mesh, cells: Indices, sampled: Array, t: float | None) -> Indices:
    """Rows of `cells` to search. On a large mesh, the values that are known and those at the nodes choose."""
    rows = np.arange(len(cells))
    if len(cells) <= 2 * _SEARCHED_CELLS:
        return rows
    first = np.ascontiguousarray(sampled[:, 0])
    margin = _LEAST_JUMP * np.abs(first)
    varies = np.zeros(len(cells), dtype=bool)
    if piece.is_ufl:
        for column in sampled.T[1:]:
            varies |= np.abs(column - first) > margin
    else:
        at_nodes = mean_component(call(piece, mesh.geometry.x, t, mesh.geometry.dim), 1)
        nodes = mesh.geometry.dofmaps[0]
        for column in (nodes[: len(cells)] if cells[-1] == len(cells) - 1 else nodes[cells]).T:
            varies |= np.abs(at_nodes[column] - first) > margin
    random = np.random.default_rng(0)  # Evenly spaced picks could follow the rows of a regular mesh.
    picks = [random.choice(each, min(len(each), _SEARCHED_CELLS), False) for each in (rows[varies], rows)]
    return np.unique(np.concatenate(picks))


type _Search = Callable[[Indices, Array], Array]


def _jump_search(piece: Piece, mesh: Mesh, points: Array, t: float | None) -> _Search:
    """A map from cells, and the coefficient's size in each, to the places in them where it jumps.

    Bisection between the least and the greatest sample of each cell tells a jump from a steep slope.
    """
    if piece.is_ufl:
        return _conditional_search(piece, mesh, points)

    def function(x: Array) -> Array:
        return mean_component(call(piece, x, t, mesh.geometry.dim), 2)

    def search(cells: Indices, sizes: Array) -> Array:
        x = push_forward(mesh, cells, points[None])
        values = function(x)
        least = _LEAST_JUMP * np.maximum(sizes, np.abs(values).max(axis=1))
        return bisect_jumps(function, x, values, least)[0][:, 0]

    return search


def _conditional_search(piece: Piece, mesh: Mesh, points: Array) -> _Search:
    """A condition that changes within a cell makes a jump, unless its two branches meet there."""

    def scalar(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        entries = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
        return sum(map(operator.mul, _component_weights(len(entries)).tolist(), entries))

    entries = [scalar(piece.value)]
    # In the order of the expression, which is the same on all ranks.
    for node in unique_pre_traversal(piece.value):
        if isinstance(node, ufl.classes.Conditional) and not node.ufl_free_indices:
            condition, if_true, if_false = node.ufl_operands
            entries += [ufl.conditional(condition, 1, 0), scalar(if_true) - scalar(if_false)]
    expression = fem.Expression(ufl.as_vector(entries), points, mesh.comm)

    def search(cells: Indices, sizes: Array) -> Array:
        values = expression.eval(mesh, cells)  # (cell, point, entry)
        holds = values[..., 1::2]
        branch_gap = values[..., 2::2]
        never_meet = np.ptp(branch_gap, axis=1) < np.abs(branch_gap).min(axis=1)
        jumps = ((np.ptp(holds, axis=1) > 0) & never_meet).any(axis=1)
        jumps &= np.ptp(values[..., 0], axis=1) > _LEAST_JUMP * sizes
        return push_forward(mesh, cells[jumps], points.mean(axis=0)[None, None])[:, 0]

    return search
