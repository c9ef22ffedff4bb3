"""The distance between scalar functions on two meshes, which need not be nested or distributed alike."""

import math
from collections.abc import Callable

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from fracfem.assembly.locate import largest_cell_size, nearest_cells
from fracfem.checks import Array
from fracfem.geometry import cells as geometry
from fracfem.geometry.cells import Indices, chunks
from fracfem.geometry.domain import Domain
from fracfem.geometry.symmetry import POWER, swept
from fracfem.parallel import lasting, reduce
from fracfem.verification.norms import (
    DistanceToReference,
    SpaceNorm,
    degree_of,
    largest,
    lattice,
    lattice_parts,
    mesh_size,
)

# Two meshes of one curved boundary leave slivers between them, of up to this fraction of a cell's size.
_SLIVER = 0.3
# The ends of an interval leave no slivers, but may have been rounded.
_ROUNDED_END = 1e-3


def distance_across_meshes(
    reference: Callable[[float], fem.Function],
    reference_domain: Domain,
    V: fem.FunctionSpace,
    domain: Domain,
    norm: SpaceNorm,
) -> DistanceToReference:
    """u_h is read at the Gauss points of the reference's cells, or for "Linf" on their lattices."""
    fine = reference(0).function_space
    mesh = fine.mesh
    cells = geometry.owned_cells(mesh)
    if norm.name == "Linf":
        parts = lattice_parts(V) * min(mesh_size(reference_domain) / mesh_size(domain), 1)
        points = lattice(fine if fine.ufl_element().discontinuous else V, max(round(parts), degree_of(fine)))
        rule = np.zeros(len(points))
    else:
        degree = 2 * max(degree_of(V), degree_of(fine)) + POWER[domain.symmetry]
        points, rule = basix.make_quadrature(mesh.basix_cell(), degree)
    x = geometry.push_forward(mesh, cells, points[None]).reshape(-1, 3)
    weights = (rule * geometry.spanned_measure(geometry.tangents(mesh, cells, points[None]))).ravel()
    if domain.symmetry:
        weights *= swept(domain.symmetry, x[:, 0])

    vertices = V.mesh.geometry.x
    Location(mesh, vertices).require_found(vertices, "the reference's mesh does not reach")
    location = Location(V.mesh, x)
    location.require_found(x, "a mesh of the study does not reach")
    sample = _sampler(V, location.cells, location.reference_points, norm)
    sample_reference = _sampler(fine, np.repeat(cells, len(points)), np.tile(points, (len(cells), 1)), norm)

    def measure(values: Array) -> float:
        if norm.name == "Linf":
            return largest(mesh.comm, values)
        return math.sqrt(reduce(mesh.comm, weights @ (values**2).sum(axis=1)))

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        exact = sample_reference(reference(t))
        return measure(location.collect(sample(u)) - exact), measure(exact)

    return distance


class Location:
    """Each rank's points, found in the cells of whichever rank has the nearest one.

    Every tolerance is a fraction of a cell's size, so the result does not depend on the unit of length.

    Attributes:
        cells: This rank's cell for each point that it serves, for itself or for another rank.
        reference_points: The reference coordinates in that cell.
    """

    def __init__(self, mesh: Mesh, points: Array) -> None:
        self._mesh = mesh
        self._comm = comm = lasting(mesh.comm)
        reach = _ROUNDED_END if mesh.geometry.dim == 1 else _SLIVER
        margin = reach * largest_cell_size(mesh)
        low = mesh.geometry.x.min(axis=0, initial=np.inf) - margin
        high = mesh.geometry.x.max(axis=0, initial=-np.inf) + margin
        boxes = comm.allgather((low, high))
        asked = [np.flatnonzero(((a <= points) & (points <= b)).all(axis=1)) for a, b in boxes]
        found = [nearest_cells(mesh, each, reach) for each in comm.alltoall([points[rows] for rows in asked])]

        least = np.full(len(points), np.inf)
        self._owners = np.full(len(points), -1)
        for rank, distances in enumerate(comm.alltoall([distances for _, _, distances in found])):
            is_nearer = distances < least[asked[rank]]
            least[asked[rank][is_nearer]] = distances[is_nearer]
            self._owners[asked[rank][is_nearer]] = rank
        served = comm.alltoall([self._owners[rows] == rank for rank, rows in enumerate(asked)])
        is_served = np.concatenate(served)
        self.cells = np.concatenate([cells for cells, _, _ in found])[is_served]
        self.reference_points = np.concatenate([reference for _, reference, _ in found])[is_served]
        self._splits = np.cumsum([np.count_nonzero(each) for each in served])[:-1]
        self._by_owner = np.argsort(self._owners, kind="stable")

    def require_found(self, points: Array, finding: str) -> None:
        if place := geometry.first_place(self._mesh, points[self._owners < 0]):
            raise ValueError(f"The reference is on another domain: {finding} x = {place}.")

    def collect(self, served: Array) -> Array:
        """Turn the values at the points that this rank serves into those at its own points."""
        received = np.concatenate(self._comm.alltoall(np.split(served, self._splits)))
        values = np.empty_like(received)
        values[self._by_owner] = received
        return values


def _sampler(
    V: fem.FunctionSpace, cells: Indices, points: Array, norm: SpaceNorm
) -> Callable[[fem.Function], Array]:
    """For one reference point in each of `cells`, rows of u, followed for "H1" by `length · ∇u`."""
    has_gradient = norm.name == "H1"
    columns = 1 + V.mesh.geometry.dim if has_gradient else 1
    dofs = V.dofmap.list
    basis = np.empty((len(cells), columns, dofs.shape[1]))
    for part in chunks(len(cells)):
        table = np.moveaxis(geometry.tabulate(V.element.basix_element, points[part], int(has_gradient)), 0, 1)
        basis[part, 0] = table[:, 0]
        if has_gradient:
            # With the tangents T as rows, ∇u = Tᵀ (T Tᵀ)⁻¹ ∇̂u, on a surface too.
            tangents = geometry.tangents(V.mesh, cells[part], points[part, None])[:, 0, :, : columns - 1]
            transposed = tangents.transpose(0, 2, 1)
            basis[part, 1:] = norm.length * transposed @ np.linalg.solve(tangents @ transposed, table[:, 1:])
    indices = np.repeat(dofs[cells], columns, axis=0).ravel()
    starts = np.arange(0, basis.size + 1, dofs.shape[1])
    size = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    matrix = sparse.csr_array((basis.ravel(), indices, starts), shape=(len(cells) * columns, size))
    return lambda u: (matrix @ u.x.array).reshape(-1, columns)
