"""Keeping ranks in step when something fails on one of them."""

import gc
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = np.array([comm.size if error is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    failed_rank = int(first[0])
    if failed_rank == comm.size:
        return
    received = lasting(comm).bcast(_picklable(error) if comm.rank == failed_rank else None, root=failed_rank)
    if error is not None:
        raise error
    received.add_note(f"Raised on rank {failed_rank}.")
    raise received


def _picklable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give its result or its exception to every rank."""
    with collective(comm):
        result = task() if comm.rank == 0 else None
    return lasting(comm).bcast(result)


def reduce(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Combine an array over the ranks, entry by entry."""
    total = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total, op)
    return total


_LASTING: list[MPI.Comm] = [MPI.COMM_SELF, MPI.COMM_WORLD]


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that outlives any mesh, for PETSc's objects and for pickles.

    In parallel, petsc4py only queues the objects that Python drops, on their communicator. Each mesh has one
    of its own, so a queue left there would never be emptied. And mpi4py attaches a lock to a communicator
    that has sent a pickle: freeing that while an exception unwinds the stack leaves mpi4py deadlocked.
    """
    for known in _LASTING:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


# This is several times what a mesh and a run on it take.
_SPARE_COMMUNICATORS = 96
# Asking MPI costs as much as a small solve, and this number of meshes and runs cannot use them up.
_UNCHECKED_HOLDERS = 24
_HOLDERS = WeakSet[object]()


def require_communicators(comm: MPI.Comm, holder: object) -> None:
    """Raise while MPI still has some communicators left, since DOLFINx aborts the job when it has none.

    `holder` lives as long as the mesh or the run that is about to take some.
    """
    _HOLDERS.add(holder)
    if reduce(comm, len(_HOLDERS) <= _UNCHECKED_HOLDERS or _has_spare_communicators(), MPI.MIN):
        return
    gc.collect()
    if not reduce(comm, _has_spare_communicators(), MPI.MIN):
        raise RuntimeError(
            "MPI is running out of communicators (MPICH has 2048), of which each mesh, function space and "
            "new Function holds several. Keep fewer meshes and solutions at a time: reuse one Domain, or "
            "keep only what you observe of each run."
        )


def _has_spare_communicators() -> bool:
    """MPI tells only by refusing one. They are counted for each process, so this needs no other rank."""
    taken = [MPI.COMM_SELF.Dup()]
    taken[0].Set_errhandler(MPI.ERRORS_RETURN)
    try:
        while len(taken) < _SPARE_COMMUNICATORS:
            taken.append(taken[0].Dup())
    except MPI.Exception:
        return False
    finally:
        for each in taken:
            each.Free()
    return True
