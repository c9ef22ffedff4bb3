"""From a mesh on rank 0 to a domain on all ranks."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from fracfem.geometry.cells import subentities
from fracfem.geometry.domain import Domain
from fracfem.geometry.mesh_memory import require_room_for_mesh
from fracfem.geometry.partition import cell_partitioner
from fracfem.geometry.readers.serial_mesh import SerialMesh
from fracfem.geometry.symmetry import Symmetry


def distribute(comm: MPI.Comm, whole: SerialMesh | None, symmetry: Symmetry, slits: bool) -> Domain:
    """`whole` is None on every rank but 0."""
    outline = comm.bcast(whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    part = whole or outline
    element = basix.ufl.element(
        "Lagrange", part.shape, part.degree, basix.LagrangeVariant.equispaced, shape=part.points.shape[1:]
    )
    cell_count = comm.bcast(len(part.cells))
    require_room_for_mesh(comm, cell_count, part.cells.shape[1], from_rank_0=True)
    partitioner = cell_partitioner(comm, part.cells_per_facet)
    mesh = dmesh.create_mesh(
        comm, part.cells, ufl.Mesh(element), part.points, partitioner, part.cells_per_facet
    )

    original = np.asarray(mesh.topology.original_cell_index)
    local = np.full(cell_count, -1, np.int32)  # This rank's number of each cell in the file, or −1.
    local[original] = np.arange(len(original))
    regions = {}
    for name, rows in part.regions.items():
        cells = local[rows]
        regions[name] = np.sort(cells[cells >= 0])
    boundaries = {}
    if part.boundaries:
        dim = mesh.topology.dim
        facets = subentities(mesh, dim, dim - 1)
        mesh.topology.create_connectivity(dim - 1, dim)
        for name, sides in part.boundaries.items():
            rows, local_facets = np.divmod(sides, facets.shape[1])
            is_here = local[rows] >= 0
            boundaries[name] = facets[local[rows[is_here]], local_facets[is_here]]
    domain = Domain(
        mesh, regions=regions, boundaries=boundaries, symmetry=symmetry or part.symmetry, slits=slits
    )
    domain.regions.left_out = part.left_out
    domain.boundaries.left_out = part.left_out
    domain.mark_checked()
    return domain
