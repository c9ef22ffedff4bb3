"""`∫ f φ_i` for a function f that may jump anywhere.

A simplex on which f is close to a polynomial gets a Gauss rule. Any other is cut where f jumps along its
edges, which is exact for a flat interface. If the parts are still rough, it is halved and tried again.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.model import cells as geometry
from fracfem.model.cells import Indices, chunks
from fracfem.model.data import Piece
from fracfem.parallel import collective, reduce
from fracfem.space.fields import call, require_finite
from fracfem.space.supports import Support
from fracfem.space.vectors import Accumulator

_SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
# Halving stops at this many rough simplices on all ranks together, so the partition does not matter.
_BUDGET = 8192


class _Rule(NamedTuple):
    """Barycentric points: those of a Gauss rule, then one just inside each vertex."""

    points: Array
    weights: Array
    misfit: Array  # Maps values at the points to their deviation from the best polynomial.


@cache
def _rule(dim: int, degree: int) -> _Rule:
    if dim == 0:
        return _Rule(np.ones((1, 1)), np.ones(1), np.zeros((1, 1)))
    exactness = 2 * degree + {1: 12, 2: 6, 3: 4}[dim]
    points, weights = basix.make_quadrature(_SIMPLEX[dim], exactness)
    barycentric = np.vstack([np.c_[1 - points.sum(axis=1), points], _shrunk(np.eye(dim + 1)[None], 1e-7)[0]])
    polynomials = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, _SIMPLEX[dim], exactness // 2, barycentric[:, 1:].copy()
    )
    return _Rule(barycentric, weights, np.eye(len(barycentric)) - np.linalg.pinv(polynomials) @ polynomials)


def _shrunk(vertices: Array, amount: float) -> Array:
    return vertices + amount * (vertices.mean(axis=1, keepdims=True) - vertices)


class _Simplices(NamedTuple):
    """Simplices by their cells and their vertices in reference coordinates, which all may share."""

    cells: Indices
    vertices: Array

    def take(self, rows: NDArray | slice) -> "_Simplices":
        vertices = np.broadcast_to(self.vertices, (len(self.cells), *self.vertices.shape[1:]))
        return _Simplices(self.cells[rows], vertices[rows])

    def split(self, first: Indices | int, second: Indices | int, position: Array | float) -> "_Simplices":
        """Both parts of each simplex, divided at `position` along the edge from `first` to `second`."""
        rows, (lower, upper) = np.arange(len(self.cells)), (self.vertices.copy() for _ in range(2))
        start, end = self.vertices[rows, first], self.vertices[rows, second]
        lower[rows, second] = upper[rows, first] = start + np.reshape(position, (-1, 1)) * (end - start)
        return _Simplices(np.tile(self.cells, 2), np.concatenate([lower, upper]))

    def halves(self) -> "_Simplices":
        first, second = np.array(list(combinations(range(self.vertices.shape[1]), 2))).T
        longest = np.linalg.norm(self.vertices[:, first] - self.vertices[:, second], axis=2).argmax(axis=1)
        return self.split(first[longest], second[longest], 0.5)

    def size(self) -> Array:
        edges = self.vertices[:, 1:] - self.vertices[:, :1]
        return geometry.spanned_measure(np.pad(edges, [(0, 0), (0, 0), (0, 3 - edges.shape[2])]))


def _joined(parts: list[_Simplices]) -> _Simplices:
    return _Simplices(*map(np.concatenate, zip(*parts, strict=True)))


class Cubature:
    """The vector of `∫ f φ_i` over a support, for a piece that is a Python function."""

    def __init__(self, V: fem.FunctionSpace, piece: Piece, support: Support) -> None:
        self._V, self._piece, self._support = V, piece, support
        self._rule = _rule(support.dim, V.element.basix_element.degree)
        self._budget = _BUDGET // 16 if piece.takes_time else _BUDGET
        self._roots = list(support.reference_simplices())

    def __call__(self, t: float | None = None) -> Array:
        comm, sums = self._V.mesh.comm, Accumulator(self._V)
        rough, scale = [_Simplices(*self._roots[0]).take(slice(0))], 0.0
        with collective(comm):
            for simplices in self._batches():
                values, roughness = self._sample(simplices, t)
                scale = max(scale, np.abs(values).max())
                self._add(sums, simplices, values * (roughness == 0)[:, None])
                rough.append(simplices.take(roughness > 0))
        pending, scale = _joined(rough), float(reduce(comm, scale, MPI.MAX))
        depth = 0
        while count := int(reduce(comm, len(pending.cells))):
            depth += 1
            tolerance = np.inf if count > self._budget or depth > 30 * self._support.dim else 1e-11 * scale
            with collective(comm):
                parts = [pending.take(rows) for rows in chunks(len(pending.cells), 4096)]
                parts = [self._refine(sums, part, t, tolerance) for part in parts]
            pending = _joined([pending.take(slice(0)), *parts])
        return sums.total()

    def _batches(self) -> Iterator[_Simplices]:
        for cells, vertices in self._roots:
            for rows in chunks(len(cells), 4096):
                yield _Simplices(cells[rows], vertices)

    def _refine(
        self, sums: Accumulator, simplices: _Simplices, t: float | None, tolerance: float
    ) -> _Simplices:
        """Integrate the simplices whose parts are smooth, and return the halves of the others."""
        parts, parents = self._cut(simplices, t)
        values, roughness = self._sample(parts, t)
        is_done = np.bincount(parents, roughness * parts.size(), len(simplices.cells)) <= tolerance
        self._add(sums, parts.take(is_done[parents]), values[is_done[parents]])
        return simplices.take(~is_done).halves()

    def _physical(self, simplices: _Simplices, barycentric: Array) -> Array:
        mesh, (cells, vertices) = self._V.mesh, simplices
        if geometry.is_affine(mesh):
            return barycentric @ geometry.push_forward(mesh, cells, vertices)
        return geometry.push_forward(mesh, cells, barycentric @ vertices)

    def _sample(self, simplices: _Simplices, t: float | None) -> tuple[Array, Array]:
        """Values at the Gauss points, and the misfit of a polynomial where that is too large, else 0."""
        count, x = len(self._rule.weights), self._physical(simplices, self._rule.points)
        values = call(self._piece, x, t)
        inner = require_finite(self._piece, values[:, :count], x[:, :count], t)
        misfit = np.abs(np.nan_to_num(values, posinf=0, neginf=0) @ self._rule.misfit).max(axis=1)
        size = np.abs(inner).max(axis=1)
        allowed = np.clip(0.01 * np.ptp(inner, axis=1), 1e-11 * size, 1e-4 * size)
        return inner, np.where(misfit > allowed, misfit, 0)

    def _add(self, sums: Accumulator, simplices: _Simplices, values: Array) -> None:
        mesh, (cells, vertices) = self._V.mesh, simplices
        if len(cells) == 0:
            return
        points = self._rule.points[: values.shape[1]] @ vertices
        jacobians = geometry.tangents(mesh, cells, points[:1, :1] if geometry.is_affine(mesh) else points)
        edges = (vertices[:, 1:] - vertices[:, :1])[:, None] @ jacobians
        masses = values * self._rule.weights * geometry.spanned_measure(edges)
        basis = geometry.tabulate(self._V.element.basix_element, points)[0]
        moments = masses @ basis[0] if len(basis) == 1 else np.einsum("cq,cqi->ci", masses, basis)
        sums.add(self._V.dofmap.list[cells], moments)

    def _cut(self, simplices: _Simplices, t: float | None) -> tuple[_Simplices, Indices]:
        """Split along each edge whose ends lie on both sides of the middle value. Also gives the parents."""
        corners = np.eye(simplices.vertices.shape[1])
        inset = _shrunk(corners[None], 1e-11)[0]
        values = np.nan_to_num(call(self._piece, self._physical(simplices, inset), t), posinf=0, neginf=0)
        level = (values.max(axis=1) + values.min(axis=1)) / 2
        sides, parents = np.sign(values - level[:, None]), np.arange(len(level))
        for first, second in combinations(range(len(corners)), 2):
            crossed = sides[:, first] * sides[:, second] < 0
            if not crossed.any():
                continue
            chosen, side = simplices.take(crossed), sides[crossed]
            position = self._crossing(
                chosen, inset[[first, second]], level[parents[crossed]], side[:, first], t
            )
            simplices = _joined([simplices.take(~crossed), chosen.split(first, second, position)])
            sides = np.concatenate(
                [sides[~crossed], side * (1 - corners[second]), side * (1 - corners[first])]
            )
            parents = np.concatenate([parents[~crossed], parents[crossed], parents[crossed]])
        return simplices, parents

    def _crossing(
        self, simplices: _Simplices, edge: Array, level: Array, side: Array, t: float | None
    ) -> Array:
        """Bisect for the position along `edge` where f leaves `side` of `level`."""
        position = np.full(len(level), 0.5)
        ends = self._physical(simplices, edge) if geometry.is_affine(self._V.mesh) else None
        for bit in range(2, 42):
            weights = np.c_[1 - position, position][:, None]
            x = self._physical(simplices, weights @ edge) if ends is None else weights @ ends
            position += np.where(np.sign(call(self._piece, x, t)[:, 0] - level) == side, 1, -1) * 0.5**bit
        return position
