"""Distributing the cells of a new mesh, whichever graph partitioner DOLFINx was built with."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dmesh

# With few cells for each rank there is no cut worth finding, and METIS prints complaints while it tries.
_MIN_CELLS_PER_RANK = 8


def cell_partitioner(comm: MPI.Comm, cells_per_facet: int = 2) -> Callable | None:
    """The partitioner to give DOLFINx for every mesh. Ranks get the cells beside their own as ghosts."""
    if comm.size == 1:
        return None
    return dmesh.create_cell_partitioner(_partition, dmesh.GhostMode.shared_facet, cells_per_facet)


def _partition(
    comm: MPI.Comm, parts: int, graph: cpp.graph.AdjacencyList_int64, ghosting: bool
) -> cpp.graph.AdjacencyList_int32:
    """For each cell that this rank holds, its owner and then the ranks that have it as a ghost.

    `graph` gives the neighbours of those cells, which are numbered through the ranks in turn.
    """
    cells, links = np.array(comm.allgather((graph.num_nodes, len(graph.array)))).T
    # ParMETIS fails on a rank that holds cells, of which none has a neighbour.
    has_rank_without_links = np.any((cells > 0) & (links == 0))
    if cells.sum() >= _MIN_CELLS_PER_RANK * parts and not has_rank_without_links:
        return cpp.graph.partitioner()(comm, parts, graph, ghosting)

    # Otherwise each rank gets an equal run of consecutive cells.
    owners = (cells[: comm.rank].sum() + np.arange(graph.num_nodes)) * parts // cells.sum()
    neighbours_owners = graph.array * parts // cells.sum()
    ranks = []
    offsets = [0]
    for owner, start, stop in zip(owners, graph.offsets[:-1], graph.offsets[1:], strict=True):
        ranks += [owner, *sorted(set(neighbours_owners[start:stop]) - {owner})]
        offsets.append(len(ranks))
    return cpp.graph.AdjacencyList_int32(np.array(ranks, dtype=np.int32), np.array(offsets, dtype=np.int32))
