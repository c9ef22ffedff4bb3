"""An order of the free dofs of any space that does not depend on the number of ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.forms.assembler import leaves
from fracfem.geometry.cells import nodes, owned_cells
from fracfem.parallel import lasting
from fracfem.space.numbering import levels


class CellwiseOrder:
    """Each dof belongs to the first cell that has it, with the cells sorted by their centres.

    The sign and the order of the dofs on an edge or a face follow the ranks' numbering of its vertices. So a
    vector is stored as that first cell sees it, in the orientation of the reference cell.
    """

    def __init__(self, V: fem.FunctionSpace, free: NDArray) -> None:
        self._V = V
        self._free = free
        self._comm = comm = lasting(V.mesh.comm)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        cells = owned_cells(V.mesh)
        block = V.dofmap.bs
        per_cell = block * V.dofmap.list.shape[1]
        self._dofs = (block * V.dofmap.list[cells][:, :, None] + np.arange(block)).reshape(-1, per_cell)

        centres = comm.gather(nodes(V.mesh, cells).mean(axis=1))
        places = None
        if centres is not None:
            order = np.lexsort(levels(np.vstack(centres)).T[::-1])
            places = np.split(np.argsort(order), np.cumsum([len(part) for part in centres])[:-1])
        keys = comm.scatter(places)[:, None] * per_cell + np.arange(per_cell)  # By (cell, local dof).

        # The least key of each free dof marks its first cell.
        self._vector.array[:] = -1
        self._vector.array[free] = sum(comm.allgather(len(free))[: comm.rank]) + np.arange(len(free))
        self._vector.scatter_forward()
        numbers = self._vector.array[self._dofs].astype(np.int64)
        least = np.full(comm.allreduce(len(free)), np.iinfo(np.int64).max)
        np.minimum.at(least, numbers[numbers >= 0], keys[numbers >= 0])
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        self._is_first = (numbers >= 0) & (keys == least[numbers])
        self._positions = comm.gather(np.searchsorted(np.sort(least), keys[self._is_first]))
        self._size = len(least)

    def gather(self, local: Array) -> Array:
        self._vector.array[:] = 0
        self._vector.array[self._free] = local
        self._vector.scatter_forward()
        by_cell = self._oriented(fem.FiniteElement.Tt_apply, self._vector.array[self._dofs])
        parts = self._comm.gather(by_cell[self._is_first])
        if parts is None or self._positions is None:
            return np.zeros(0)
        whole = np.empty(self._size)
        whole[np.concatenate(self._positions)] = np.concatenate(parts)
        return whole

    def scatter(self, whole: Array | None) -> Array:
        parts = (
            None if whole is None or self._positions is None else [whole[each] for each in self._positions]
        )
        by_cell = np.zeros(self._dofs.shape)
        by_cell[self._is_first] = self._comm.scatter(parts)
        by_cell = self._oriented(fem.FiniteElement.Tt_inv_apply, by_cell)
        self._vector.array[:] = 0
        self._vector.array[self._dofs[self._is_first]] = by_cell[self._is_first]
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[self._free]

    def _oriented(self, transform: Callable[..., None], by_cell: Array) -> Array:
        """DOLFINx cannot transform a mixed element, so each part has its turn."""
        if not self._V.element.needs_dof_transformations:
            return by_cell
        topology = self._V.mesh.topology
        topology.create_entity_permutations()
        permutations = topology.get_cell_permutation_info()[: len(by_cell)]
        start = 0
        for part in leaves(self._V):
            columns = by_cell[:, start : start + part.element.space_dimension]
            start += columns.shape[1]
            if part.element.needs_dof_transformations and columns.size:
                values = columns.flatten()
                transform(part.element, values, permutations, part.ufl_element().block_size)
                columns[:] = values.reshape(columns.shape)
        return by_cell
