"""Refusing a mesh that cannot be built. The system would kill the run, or DOLFINx's indices overflow."""

from decimal import Decimal

from mpi4py import MPI

import numpy as np

from fracfem.algebra.storage import TooLargeError, require_memory

# The peak bytes a cell of a mesh that is written down in slabs, measured on a million simplices.
_BYTES_IN_SLABS = 150
# DOLFINx takes 210 bytes a cell in 1D and 300 in 3D, on the rank that first holds the cell.
_BYTES_TO_BUILD = 300
# Sending a cell to its owner adds 130 to 190 bytes.
_BYTES_TO_SEND = 150
# DOLFINx lists the vertices of a rank's cells in one array, with offsets of 32 bits.
_MAX_ENTRIES = np.iinfo(np.int32).max


def require_room_for_slabs(comm: MPI.Comm, cells: int, vertices_per_cell: int) -> None:
    _require_indices(cells, -(-cells // comm.size), vertices_per_cell)
    _require_bytes(comm, cells, _BYTES_IN_SLABS * cells / comm.size)


def require_room_for_mesh(comm: MPI.Comm, cells: int, vertices_per_cell: int, *, from_rank_0: bool) -> None:
    """For a mesh that DOLFINx builds. At first its cells are all on rank 0, or else spread evenly."""
    builders = 1 if from_rank_0 else comm.size
    held = -(-cells // builders)
    _require_indices(cells, held, vertices_per_cell)
    building = _BYTES_TO_BUILD * held if comm.rank < builders else 0
    sending = _BYTES_TO_SEND * cells / comm.size if comm.size > 1 else 0
    _require_bytes(comm, cells, building + sending)


def _require_indices(cells: int, held: int, vertices_per_cell: int) -> None:
    if held > (most := _MAX_ENTRIES // vertices_per_cell):
        # A Decimal can be printed at any size, where a float overflows.
        raise TooLargeError(
            f"A mesh of {Decimal(cells):.3g} cells is too large for the memory of a rank, which would hold "
            f"{Decimal(held):.3g} of them, and can number {most:.3g}. Use fewer cells."
        )


def _require_bytes(comm: MPI.Comm, cells: int, nbytes: float) -> None:
    require_memory(comm, nbytes, f"A mesh of {cells:.3g} cells", "Use fewer cells, or more memory.")
