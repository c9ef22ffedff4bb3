"""The coarse level of p-multigrid: the functions of degree 1 within a space of a higher degree."""

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fracfem.parallel import lasting

_ROUNDED_ZERO = 1e-12  # A hat function vanishes on the far side of a cell, where rounding leaves less.


def prolongation(V: fem.FunctionSpace, free: NDArray) -> PETSc.Mat | None:
    """`P_ij = ψ_j(x_i)`, for the nodes x_i of the `free` dofs and the hat functions ψ_j of the free vertices.

    It is None at degree 1, and if no vertex is free. DOLFINx's `interpolation_matrix` would need a second
    space, and stores zeros, which would fill in `PᵀAP`.
    """
    if V.element.basix_element.degree == 1:
        return None
    comm = lasting(V.mesh.comm)
    index_map = V.dofmap.index_map
    linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
    hats = linear.tabulate(0, V.element.interpolation_points)[0, :, :, 0]  # (node, vertex)
    hats[np.abs(hats) < _ROUNDED_ZERO] = 0
    cell_dofs = V.dofmap.list
    vertex_dofs = cell_dofs[:, : linear.dim]  # A cell lists the dofs of its vertices first.
    is_vertex = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    is_vertex[vertex_dofs] = True
    free_vertices = free[is_vertex[free]]
    if comm.allreduce(len(free_vertices)) == 0:
        return None

    # The functions are continuous, so any one cell that holds a node gives its row.
    position = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
    position[cell_dofs.ravel()] = np.arange(cell_dofs.size)
    cells, nodes = np.divmod(position[free], len(hats))
    rows, vertices = np.nonzero(hats[nodes])
    columns = index_map.local_to_global(vertex_dofs[cells[rows], vertices])
    values = hats[nodes[rows], vertices]
    block = sparse.csr_array((values, (rows, columns)), (len(free), index_map.size_global))

    sizes = ((len(free), None), (index_map.size_local, None))
    csr = (block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data)
    from_all_dofs = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    kept = PETSc.IS().createGeneral((free_vertices + index_map.local_range[0]).astype(PETSc.IntType), comm)
    first, last = from_all_dofs.getOwnershipRange()
    return from_all_dofs.createSubMatrix(PETSc.IS().createStride(last - first, first, 1, comm), kept)
