"""Many distributed vectors in one allocation, and whether there is memory for them."""

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fracfem.parallel import collective

# The mount, the files of the limit and of the use, and the prefix of counters that include the children.
_CGROUP_V1 = ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("sys/fs/cgroup", "memory.max", "memory.current", "")
# Fewer bytes than this are not worth asking the system about.
_ALWAYS_FITS = 1e8


class VectorBlock:
    """Each row of `array` is this rank's part of a PETSc vector, so BLAS and PETSc share the storage."""

    def __init__(self, comm: MPI.Comm, count: int, size: int, global_size: int) -> None:
        self._comm = comm
        self._sizes = (size, global_size)
        with collective(comm):
            self.array = np.zeros((count, size))

    def vecs(self, rows: slice) -> list[PETSc.Vec]:
        PETSc.garbage_cleanup(self._comm)  # In parallel, earlier views that were dropped are only queued.
        return [PETSc.Vec().createWithArray(row, self._sizes, comm=self._comm) for row in self.array[rows]]


def available_memory(root: Path = Path("/")) -> float:
    """Bytes that this machine can still give, and the cgroups of this process, as under Docker or Slurm."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = 1024 * _counters(root / "proc/meminfo").get("MemAvailable:", math.inf)
    return float(min(physical, free, *_left_in_cgroups(root)))


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """The limit less the use, for the process's cgroup and each one above it that has a limit."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, use_file, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        # A container sees its own cgroup at the mount, whatever path the list gives.
        own = Path(group.lstrip("/"))
        for folder in (root / mount / each for each in (own, *own.parents)):
            if (limit := _text(folder / limit_file)).isdigit():
                counters = _counters(folder / "memory.stat")
                # The cache of files counts as use, but the kernel gives it back.
                cache = sum(counters.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
                use = max(int(_text(folder / use_file) or 0) - cache, 0)
                yield max(int(limit) - use, 0)


def _left_to_process() -> float:
    """Bytes that this process may still map, under the limits of `ulimit -v` and `ulimit -d`."""
    status = _text(Path("/proc/self/status"))
    left = math.inf
    for kind, counter in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            use = re.search(rf"{counter}:\s*(\d+) kB", status)
            left = min(left, limit - 1024 * int(use[1]) if use else limit)
    return max(left, 0)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _counters(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, _text(path).splitlines())}


class TooLargeError(MemoryError, ValueError):
    """A run that cannot fit in memory, refused before it starts."""


def require_memory(comm: MPI.Comm, nbytes: float, what: str, remedy: str) -> None:
    """Refuse at once what the ranks of any one machine could not hold together, or one rank alone."""
    if comm.allreduce(nbytes) < _ALWAYS_FITS:
        return
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = machine.allreduce(nbytes)
    machine.Free()
    with collective(comm):
        if needed > (available := available_memory()):
            raise TooLargeError(
                f"{what} would take {needed / 1e9:.3g} GB of memory on one machine, which has "
                f"{available / 1e9:.3g} GB available. {remedy}"
            )
        if nbytes > (left := _left_to_process()):
            raise TooLargeError(
                f"{what} would take {nbytes / 1e9:.3g} GB of memory on one rank, to which ulimit -v or -d "
                f"leaves {left / 1e9:.3g} GB. Raise that limit. {remedy}"
            )
