"""Finds cells that overlap, and parts that touch without being joined. DOLFINx accepts both in silence.

A fold shows as two cells on the same side of their common facet. Where there is none, cells can only overlap
or touch if the boundary runs through or along another cell. So points of the boundary are looked for in the
cells near them.
"""

from collections.abc import Iterator

import basix
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fracfem.checks import Array
from fracfem.geometry.cells import Indices, chunks, near_box, tabulate
from fracfem.geometry.readers.contents import Block, rows_by_tag

# A gap below this fraction of a cell's thickness counts as rounding, such as that of single precision.
_GAP = 1e-3
# A point this far from a facet to its cell's centre is well clear of that gap.
_DEPTH = 0.05
# This many points of the boundary can be tried on any mesh, at no cost that a user would notice.
_MIN_PROBES = 4000
# A large mesh gets one point for this many cells, which keeps the cost to a few percent.
_CELLS_PER_PROBE = 100
# The facets that are tried near each point. Neighbours on its own side make up about half of them.
_NEIGHBOURS = 8
# Finding a part that lies within another takes a pass over all cells, so only this many parts are tried.
_MAX_SEARCHES = 200
# On a large mesh fewer are, so that all passes together visit no more cells than this.
_MAX_SEARCHED_CELLS = 4_000_000
# A curved cell may bulge past its nodes, by this fraction of its size.
_BULGE = 0.1
# Gauss-Newton converges quadratically from the centre of a valid cell, so a few steps reach the gap.
_NEWTON_STEPS = 5


class ConformitySearch:
    """`sides` are the vertices of each facet of each cell, and `labels` number the distinct facets."""

    def __init__(self, points: Array, cells: Block, sides: Indices, labels: Indices) -> None:
        self._x = points
        self._cells = cells
        self._sides = sides
        self._labels = labels
        kind = basix.CellType[cells.shape]
        variant = basix.LagrangeVariant.equispaced
        self._element = basix.create_element(basix.ElementFamily.P, kind, cells.degree, variant)
        self._vertices = basix.geometry(kind)
        self._centre = self._vertices.mean(axis=0)
        self._facets = self._vertices[basix.topology(kind)[-2]]  # (facet, corner, axis)
        self._is_simplex = len(self._vertices) == cells.dim + 1
        self._is_solid = points.shape[1] == cells.dim

    def fold(self) -> Array | None:
        """A place where a cell is turned inside out. On a curve or surface in space, sides mean nothing."""
        if not self._is_solid:
            return None
        nodes = self._cells.nodes
        dim = self._cells.dim
        with_corners = self._cells.degree == 1 and not self._is_simplex
        where = np.vstack([self._centre, self._vertices]) if with_corners else self._centre[None]
        gradients = tabulate(self._element, where, 1)[1:]
        axes = np.ascontiguousarray((self._x - self._x[0]).T)
        edges = self._facets[:, 1:dim] - self._facets[:, :1]
        outward = np.linalg.det(np.concatenate([self._facets[:, :1] - self._centre, edges], axis=1)) > 0
        positive = np.empty(len(nodes), bool)
        for part in chunks(len(nodes), 4096):
            volumes = _determinant([gradients @ axis[nodes[part]].T for axis in axes])  # (point, cell)
            positive[part] = volumes[0] > 0
            # A quadrilateral or hexahedron that is not convex covers some of itself twice.
            is_concave = (volumes[1:] * np.sign(volumes[0]) < -_GAP * np.abs(volumes[0])).any(axis=0)
            if is_concave.any():
                return self._x[nodes[part][is_concave][0]].mean(axis=0)
        facing = (positive[:, None] ^ outward).ravel() ^ _is_odd(self._sides)
        for half in (self._labels[facing], self._labels[~facing]):
            if (counts := np.bincount(half)).max(initial=0) > 1:
                return self._x[self._sides[self._labels == counts.argmax()][0]].mean(axis=0)
        return None

    def contact(self, exterior: Indices) -> tuple[Array | None, Array | None]:
        """A place where cells overlap, and one where they only touch, from the sides on the boundary."""
        if not len(exterior):
            return None, None
        cells, facets = np.divmod(exterior, len(self._facets))
        middles = self._x[self._sides[exterior].T].mean(axis=0)
        probed, weights = self._probes(middles)
        enclosed = self._first_sides_of_parts(exterior, middles)
        probed = np.append(enclosed, probed)
        weights = np.vstack([weights[:1].repeat(len(enclosed), 0), weights])
        own = cells[probed]
        reference = np.einsum("pc,pca->pa", weights, self._facets[facets[probed]])
        targets, tangents = self._map(own, reference)
        gaps = _GAP / np.sqrt(np.trace(np.linalg.inv(_metric(tangents)), axis1=1, axis2=2))

        pairs = list(self._cells_near(targets, cells, middles))
        for probe in range(len(enclosed)):
            around = near_box(self._x, self._cells.vertices, targets[probe], targets[probe])
            pairs.append(np.array([np.full(len(around), probe), around]))
        probes, others = np.hstack(pairs)
        kept = (others != own[probes]) & self._in_box(others, targets[probes], gaps[probes])
        probes = probes[kept]
        others = others[kept]
        hits = self._distance(others, targets[probes]) <= gaps[probes]
        probes = probes[hits]
        others = others[hits]

        inner, _ = self._map(own[probes], reference[probes] + _DEPTH * (self._centre - reference[probes]))
        overlaps = self._distance(others, inner) <= gaps[probes]
        # Beside the common vertex of two tangent curves, the gap is as thin as one likes.
        vertices = self._cells.vertices
        share_vertex = (vertices[own[probes], :, None] == vertices[others, None]).any(axis=(1, 2))
        touches = ~overlaps & ~(share_vertex & (np.ptp(weights[probes], axis=1) > 0))
        return next(iter(targets[probes[overlaps]]), None), next(iter(targets[probes[touches]]), None)

    def _probes(self, middles: Array) -> tuple[Indices, Array]:
        """Facets and the weights of their corners: the middle, and near the corners if affordable."""
        count = len(middles)
        corners = self._facets.shape[1]
        budget = max(_MIN_PROBES, len(self._cells.nodes) // _CELLS_PER_PROBE)
        middle = np.full((1, corners), 1 / corners)
        if count * (1 + corners) <= budget:
            weights = np.vstack([middle, 0.2 * middle + 0.8 * np.eye(corners)])
            return np.tile(np.arange(count), len(weights)), weights.repeat(count, axis=0)
        chosen = np.arange(count)
        if count > budget:
            # Coincident facets are neighbours when sorted along a skew direction, so the sample has them.
            order = np.argsort(middles @ np.sqrt([1, 2, np.pi])[: middles.shape[1]])
            steps = np.square(np.diff(middles[order], axis=0)).sum(axis=1)
            coincident = order[np.argpartition(steps, budget // 10)[: budget // 10]]
            chosen = np.union1d(coincident, np.random.default_rng(0).choice(count, budget, replace=False))
        return chosen, middle.repeat(len(chosen), axis=0)

    def _first_sides_of_parts(self, exterior: Indices, middles: Array) -> Indices:
        """A side of each part that might lie wholly within another, far from that one's boundary."""
        allowed = max(1, min(_MAX_SEARCHES, _MAX_SEARCHED_CELLS // len(self._cells.nodes)))
        corners = self._sides[exterior]
        dim = self._cells.dim
        links = (np.ones(corners.size, bool), (corners[:, 0].repeat(corners.shape[1]), corners.ravel()))
        shells = connected_components(sparse.coo_array(links, shape=(len(self._x),) * 2), directed=False)[1]
        _, firsts, shells = np.unique(shells[corners[:, 0]], return_index=True, return_inverse=True)
        if len(firsts) == 1:
            return firsts[:0]
        if dim > 1 and self._is_solid:
            # By the divergence theorem, the shell of a part encloses a positive volume and a hole's does not.
            edges = [self._x[corners[:, corner]] - self._x[corners[:, 0]] for corner in range(1, dim)]
            centres = self._x[self._cells.vertices[exterior // len(self._facets)].T].mean(axis=0)
            outward = np.sign(_determinant([each.T for each in [middles - centres, *edges]]))
            cones = _determinant([each.T for each in [middles - middles[firsts][shells], *edges]])
            volumes = np.bincount(shells, outward * cones)
            order = np.argsort(-volumes)[1:]
            firsts = firsts[order[volumes[order] > 0]]
        return firsts[:allowed]

    def _cells_near(self, targets: Array, cells: Indices, middles: Array) -> Iterator[Indices]:
        """Pairs of a target and a cell on the boundary that may hold it, with shape (2, pairs)."""
        offsets = self._x[self._cells.nodes[cells].T] - middles
        radii = (1 + _BULGE) * np.sqrt(np.einsum("nca,nca->nc", offsets, offsets).max(axis=0))
        # Each size has its own search, or many small facets would hide a large one.
        for rows in rows_by_tag(np.frexp(radii)[1]).values():
            tree = KDTree(middles[rows], balanced_tree=False, compact_nodes=False)
            distances, found = tree.query(targets, _NEIGHBOURS, distance_upper_bound=radii[rows].max())
            probes, ranks = np.nonzero(distances <= np.append(radii[rows], 0)[found])
            yield np.array([probes, cells[rows[found[probes, ranks]]]])

    def _in_box(self, cells: Indices, targets: Array, gaps: Array) -> NDArray[np.bool_]:
        nodes = self._x[self._cells.nodes[cells].T]
        low = nodes.min(axis=0)
        high = nodes.max(axis=0)
        margin = gaps[:, None] + _BULGE * (self._cells.degree > 1) * (high - low)
        return ((low - margin <= targets) & (targets <= high + margin)).all(axis=1)

    def _map(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The image of one point in each cell, and the tangents there, with shape (cell, tdim, gdim)."""
        nodes = self._x[self._cells.nodes[cells]]
        values = tabulate(self._element, reference, 1).swapaxes(0, 1) @ (nodes - nodes[:, :1])
        return nodes[:, 0] + values[:, 0], values[:, 1:]

    def _distance(self, cells: Indices, targets: Array) -> Array:
        """An upper bound on each point's distance from its cell, by Gauss-Newton steps within the cell."""
        reference = np.tile(self._centre, (len(cells), 1))
        for _ in range(1 if self._is_simplex and self._cells.degree == 1 else _NEWTON_STEPS):
            x, tangents = self._map(cells, reference)
            step = np.linalg.solve(_metric(tangents), tangents @ (targets - x)[..., None])[..., 0]
            reference = (reference + step).clip(0, 1)
            if self._is_simplex:
                reference /= reference.sum(axis=1, keepdims=True).clip(min=1)
        return np.linalg.norm(self._map(cells, reference)[0] - targets, axis=1)


def _metric(tangents: Array) -> Array:
    """JᵀJ, made invertible even for a flat cell, which is refused later."""
    metric = tangents @ tangents.mT
    floor = 1e-14 * np.trace(metric, axis1=1, axis2=2) + 1e-200
    return metric + floor[:, None, None] * np.eye(metric.shape[1])


def _determinant(rows: list[Array]) -> Array:
    """Of many small matrices, whose entry (i, j) is the array `rows[i][j]`. LAPACK is ten times slower."""
    if len(rows) == 1:
        return rows[0][0]
    if len(rows) == 2:
        return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
    a, b, c = rows
    return np.sum([a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3)], axis=0)


def _is_odd(sides: Indices) -> NDArray[np.bool_]:
    """Whether each side runs against the orientation that its facet gets from its vertices' numbers."""
    match list(sides.T):
        case [a, b]:
            return a > b
        case [a, b, c]:
            return (a > b) ^ (a > c) ^ (b > c)
        case [a, b, c, d]:
            # The normal is the cross product of the diagonals ad and bc.
            return (a > d) ^ (b > c) ^ (np.minimum(a, d) > np.minimum(b, c))
    return np.zeros(len(sides), bool)
