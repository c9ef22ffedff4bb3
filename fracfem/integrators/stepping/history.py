"""The past of a stepper: the sums `Σ_{j<n} C[n, j] X_j`, a block of steps at a time."""

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas

from fracfem.algebra.profiling import logged
from fracfem.algebra.storage import VectorBlock, require_memory
from fracfem.checks import Array
from fracfem.parallel import collective
from fracfem.schemes.exponentials import CompressionError
from fracfem.schemes.method import HistoryKind
from fracfem.schemes.recurrence import Recurrence
from fracfem.schemes.weight_matrix import Memory, Modes

# The modes of a compressed history cost about as much as a full history of this many steps.
_MOST_FULL_STEPS = 512
# A full history of more numbers than this outgrows the processor's caches, and is slower to read.
_LARGE_HISTORY = 3e7
# So it is compressed from this many steps on.
_MOST_FULL_STEPS_IF_LARGE = 128
# The steps in a block of a full history. Longer blocks make the matrix products no faster.
_FULL_BLOCK = 32
# A compressed history keeps a vector for each step of a block, and so takes shorter ones.
_COMPRESSED_BLOCK = 16
# With still shorter blocks, updating the modes would dominate.
_SHORTEST_BLOCK = 4
# A compressed history shortens its blocks if that keeps it within this many vectors.
_FEW_VECTORS = 100


def choose_modes(
    comm: MPI.Comm, global_size: int, memory: Memory, steps: int, kind: HistoryKind
) -> Modes | None:
    """Modes if the history is to be compressed (theory, eq. 4.10)."""
    is_large = steps * global_size > _LARGE_HISTORY
    is_short = steps <= (_MOST_FULL_STEPS_IF_LARGE if is_large else _MOST_FULL_STEPS)
    if kind == "full" or steps <= _FULL_BLOCK or (kind == "auto" and is_short):
        return None
    try:
        with collective(comm):
            modes = memory.compress(memory.window)
        # Pivoting may differ between processors, and all ranks must keep the same modes.
        rates = comm.bcast(modes.rates)
        with collective(comm):
            modes = modes if np.array_equal(rates, modes.rates) else memory.compress(memory.window, rates)
    except CompressionError:
        if kind == "auto":
            return None
        raise
    # A step updates and reads every mode, while it reads half of a full history on average.
    saves_work = 3 * modes.size <= steps
    return modes if saves_work or kind != "auto" else None


class History:
    """The rows of the storage are the modes, the stored steps before this block, and this block.

    At the start of a block, one matrix product writes each of its steps' sums over all earlier blocks into
    that step's row. The step adds the few terms from its own block, and overwrites its row with its X.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, memory: Memory, steps: int, modes: Modes | None, window: int
    ) -> None:
        self._comm = comm
        self._size = size
        self.modes = modes
        self.window = window
        self._memory = memory
        self._steps = steps
        self._offset = modes.size if modes else 0
        if modes:
            room = _FEW_VECTORS - window - modes.size
            self._length = room if _SHORTEST_BLOCK <= room < _COMPRESSED_BLOCK else _COMPRESSED_BLOCK
            self.vectors = modes.size + window + self._length
            remedy = "Use more machines."
        else:
            self._length = _FULL_BLOCK
            self.vectors = steps
            remedy = "Use history='compressed', fewer steps or more machines."
        require_memory(comm, 8.0 * self.vectors * size, f"A history of {self.vectors} vectors", remedy)
        self._storage = VectorBlock(comm, self.vectors, size, comm.allreduce(size))
        self.done = self.absorbed = 0
        self._block = range(0)
        self._vecs_row = -1

    @classmethod
    def of(cls, comm: MPI.Comm, size: int, recurrence: Recurrence, kind: HistoryKind) -> "History":
        memory = recurrence.memory
        modes = choose_modes(comm, comm.allreduce(size), memory, recurrence.steps, kind)
        return cls(comm, size, memory, recurrence.steps, modes, memory.window)

    def header(self) -> dict[str, Any]:
        """What a checkpoint needs beside the `live` rows."""
        return {
            "rates": self.modes and [[rate.real, rate.imag] for rate in self.modes.rates.tolist()],
            "steps_absorbed": self.absorbed,
            "window": self.window,
        }

    def resumed(self, header: dict[str, Any], done: int) -> "History":
        """One that is laid out as the header says, and whose `live` rows are still to be filled."""
        modes = None
        if header["rates"] is not None:
            modes = self._memory.compress(
                header["window"], np.array([complex(*rate) for rate in header["rates"]])
            )
        history = History(self._comm, self._size, self._memory, self._steps, modes, header["window"])
        history.done = done
        history.absorbed = header["steps_absorbed"]
        return history

    @property
    def live(self) -> Array:
        """The modes, then the X_j that they have not absorbed."""
        return self._storage.array[: self._row(self.done)]

    @logged("History")
    def begin_step(self) -> tuple[Array, float]:
        """For the next step n: a row that holds `Σ_{j<n} C[n, j] X_j`, and C[n, n].

        The caller turns the row into X_n, and then calls `end_step`.
        """
        if self.done not in self._block:
            self._start_block()
        i = self.done - self._block.start
        if i:
            self._vecs[i].maxpy(self._near[i, :i], self._vecs[:i])
        return self._storage.array[self._row(self.done)], self._near[i, i]

    def end_step(self) -> None:
        self.done += 1

    def output_offset(self, recurrence: Recurrence, t: float) -> Array:
        """`w(t) − state`, which is a combination of the last rows of `live`."""
        weights = recurrence.output_weights(t, self.done, self.done - self.absorbed, self.modes)
        return weights @ self.live[len(self.live) - len(weights) :]

    def _row(self, step: int) -> int:
        return self._offset + step - self.absorbed

    def _start_block(self) -> None:
        if self.modes and self.done - self.window > self.absorbed:
            self._absorb(self.modes, range(self.absorbed, self.done - self.window))
        block = self._block = range(self.done, min(self.done + self._length, self._steps))
        rows = slice(self._row(block.start), self._row(block.stop))
        weights = self._memory.weights(block, range(self.absorbed, block.stop))
        # By (step of this block, earlier step): those before this block, and those within it.
        far, self._near = np.split(weights, [block.start - self.absorbed], axis=1)
        if self.modes:
            unused = np.zeros((len(block), self._offset))
            far = np.hstack([self.modes.read(block, self.absorbed) if self.absorbed else unused, far])
        np.matmul(far, self.live, out=self._storage.array[rows])
        if rows.start != self._vecs_row:
            self._vecs = self._storage.vecs(rows)
            self._vecs_row = rows.start

    def _absorb(self, modes: Modes, steps: range) -> None:
        """Move the oldest stored steps into the modes, and close the gap that they leave."""
        decay, rotation, injection = modes.absorb(steps)
        state, leaving, staying = np.split(self.live, [modes.size, modes.size + len(steps)])
        if state.size:
            state[: len(decay)] *= decay[:, None]
            state[len(decay) :] = rotation @ state[len(decay) :]
            # state += injection @ leaving, in place. The transposes give BLAS its Fortran order.
            blas.dgemm(1.0, leaving.T, injection.T, 1.0, state.T, overwrite_c=True)
        self.live[modes.size : modes.size + len(staying)] = staying
        self.absorbed = steps.stop
