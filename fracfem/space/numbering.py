"""Orders of the free dofs that do not depend on the number of ranks."""

import numpy as np

from fracfem.checks import Array
from fracfem.geometry.cells import Indices, nodes, owned_cells
from fracfem.parallel import collective
from fracfem.space.discretisation import Discretisation

# Coordinates this close, relative to the largest, are one: each cell rounds those of a dof its own way.
_SAME_COORDINATE = 1e-13


class CanonicalOrder:
    """Moves vectors between the ranks' parts and one whole on rank 0, whose dofs are sorted by position.

    Args:
        space: Whose free dofs are ordered.
        as_listed: Take them by their first appearance in the cells instead, as checkpoints of format 1 do.
            A submesh has no such order, and that of a refined mesh depends on the ranks.
    """

    def __init__(self, space: Discretisation, as_listed: bool = False) -> None:
        self._comm = space.comm
        self._size = space.size
        self._counts = self._comm.allgather(space.size)
        self._order = _as_listed(space) if as_listed else _by_position(space)

    def gather(self, local: Array) -> Array:
        """The whole vector on rank 0, and an empty one elsewhere."""
        is_root = self._comm.rank == 0
        whole = np.empty(sum(self._counts) if is_root else 0)
        self._comm.Gatherv(np.ascontiguousarray(local), (whole, self._counts) if is_root else None)
        return whole[self._order] if is_root else whole

    def scatter(self, whole: Array | None) -> Array:
        local = np.empty(self._size)
        by_rank = None
        if self._comm.rank == 0:
            by_rank = np.empty(sum(self._counts))
            by_rank[self._order] = whole
        self._comm.Scatterv(None if by_rank is None else (by_rank, self._counts), local)
        return local


def _by_position(space: Discretisation) -> Indices:
    """By x, y and z. Dofs at one place, as on the two sides of a slit, go by the cells around them."""
    mesh = space.V.mesh
    gdim = mesh.geometry.dim
    parts = space.comm.gather(space.V.tabulate_dof_coordinates()[space.free, :gdim])
    x = np.vstack(parts) if parts else np.zeros((0, gdim))
    places = levels(x)
    order = np.lexsort(places.T[::-1])
    is_tied = not np.diff(places[order], axis=0).any(axis=1).all()
    if space.comm.bcast(is_tied):
        centres = nodes(mesh, owned_cells(mesh)).mean(axis=1)[:, None, :gdim]
        surroundings = levels(_over_cells(space, centres, np.add, 0.0))
        # The coordinates themselves come last, for cells so small that even their centres are one.
        order = np.lexsort(np.c_[places, surroundings, x].T[::-1])
    return order


def levels(values: Array) -> Indices:
    """The rank of each value in its column, where values that differ by rounding share one."""
    order = np.argsort(values, axis=0)
    ascending = np.take_along_axis(values, order, axis=0)
    rises = np.diff(ascending, axis=0) > _SAME_COORDINATE * np.abs(values).max(initial=0)
    levels = np.zeros(values.shape, dtype=np.int64)
    np.put_along_axis(levels, order[1:], rises.cumsum(axis=0), axis=0)
    return levels


def _as_listed(space: Discretisation) -> Indices:
    mesh = space.V.mesh
    per_cell = space.V.dofmap.list.shape[1]
    with collective(space.comm):
        try:
            listed = mesh.topology.original_cell_index[owned_cells(mesh)]
        except (RuntimeError, IndexError):
            raise ValueError("A checkpoint of format 1 cannot belong to a submesh. Remove it.") from None
    places = listed[:, None, None] * per_cell + np.arange(per_cell)[:, None]
    return np.argsort(_over_cells(space, places, np.minimum, np.inf)[:, 0])


def _over_cells(space: Discretisation, values: Array, combine: np.ufunc, neutral: float) -> Array:
    """Combine `values`, of shape (cells, dofs or 1, columns), over the cells around each free dof.

    The result has a row for each free dof of each rank in turn on rank 0, and no rows elsewhere.
    """
    index_map = space.V.dofmap.index_map
    columns = values.shape[-1]
    numbers = np.r_[np.arange(*index_map.local_range), index_map.ghosts]
    local = np.full((len(numbers), columns), neutral)
    combine.at(local, space.V.dofmap.list[owned_cells(space.V.mesh)], values)
    parts = space.comm.gather((numbers, local, numbers[space.free]))
    if parts is None:
        return local[:0]
    numbers, local, free = map(np.concatenate, zip(*parts, strict=True))
    whole = np.full((index_map.size_global, columns), neutral)
    combine.at(whole, numbers, local)
    return whole[free]
