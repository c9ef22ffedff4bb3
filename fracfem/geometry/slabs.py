"""The unit square and cube, written down directly in one slab for each rank.

These are DOLFINx's own meshes, with its ghost cells and its original numbering. Its general route builds,
partitions and reorders the dual graph, which on a large mesh takes as long as all of Krylov's solves.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

# The simplices of one box, by its corners. Bit k of a corner's number is its offset along axis k.
_SIMPLICES = {
    2: [[0, 1, 3], [0, 2, 3]],
    3: [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]],
}


def slab_mesh(comm: MPI.Comm, dim: int, n: int) -> dmesh.Mesh:
    """Each rank owns some layers along the last axis, with the plane of vertices below each."""
    layers = np.arange(comm.size + 1) * n // comm.size
    low, high = layers[comm.rank : comm.rank + 2]
    offsets = (np.array(_SIMPLICES[dim])[..., None] >> np.arange(dim)) & 1
    strides = (n + 1) ** np.arange(dim)
    plane = (n + 1) ** (dim - 1)
    boxes = strides[:-1] @ np.indices([n] * (dim - 1)).reshape(dim - 1, -1)[::-1]
    bottom = (boxes[:, None, None] + offsets @ strides).reshape(-1, dim + 1)  # The cells of layer 0.

    # Ghost cells have a whole facet on the slab's lower or upper face.
    upper_vertices = (bottom >= plane).sum(axis=1)
    per_layer = len(bottom)
    below = (low - 1) * per_layer + np.flatnonzero((upper_vertices == dim) & (low > 0))
    above = high * per_layer + np.flatnonzero((upper_vertices == 1) & (high < n))
    cell_map, cell_numbers = _index_map(comm, layers * per_layer, np.r_[below, above])
    cells = bottom[cell_numbers % per_layer]
    cells += (cell_numbers // per_layer * plane)[:, None]

    ranges = np.r_[layers[:-1], n + 1] * plane
    near_faces = np.unique(cells[(high - low - 1) * per_layer :])
    vertex_map, vertices = _index_map(
        comm, ranges, near_faces[(near_faces < ranges[comm.rank]) | (near_faces >= ranges[comm.rank + 1])]
    )
    local = np.empty(np.ptp(vertices) + 1, dtype=np.int32)
    local[vertices - vertices.min()] = np.arange(len(vertices))
    cells -= vertices.min()
    dofmap = local[cells]
    x = vertices[:, None] // strides % (n + 1) / n

    cell_type = dmesh.CellType.triangle if dim == 2 else dmesh.CellType.tetrahedron
    element = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(dim,))
    topology = cpp.mesh.Topology(
        cell_type, vertex_map, cell_map, cpp.graph.AdjacencyList_int32(dofmap), cell_numbers
    )
    geometry = dmesh.create_geometry(
        vertex_map, dofmap, fem.coordinate_element(element.basix_element), x, vertices
    )
    return dmesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def _index_map(comm: MPI.Comm, ranges: NDArray, ghosts: NDArray) -> tuple[common.IndexMap, NDArray]:
    """The map, and the global number of each local entry."""
    start, stop = ranges[comm.rank : comm.rank + 2]
    owners = (np.searchsorted(ranges, ghosts, side="right") - 1).astype(np.int32)
    neighbours = np.array([r for r in (comm.rank - 1, comm.rank + 1) if 0 <= r < comm.size], dtype=np.int32)
    index_map = common.IndexMap(
        comm, int(stop - start), [neighbours, neighbours], ghosts.astype(np.int64), owners
    )
    return index_map, np.r_[np.arange(start, stop), ghosts].astype(np.int64)
