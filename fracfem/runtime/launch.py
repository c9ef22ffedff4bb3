"""Noticing tasks that were launched together, but that MPI cannot join or has not joined."""

import ctypes
from collections.abc import Mapping
from importlib.util import find_spec

_OTHER_MPI = "Use the mpirun of the MPI that mpi4py is linked to, which is usually the one beside Python."
_NO_PMI = "Give srun an interface that this MPI has, such as --mpi=pmi2 or --mpi=pmix, or use mpirun."
# Each launcher's count of its tasks, with the remedy. An mpirun may run inside a step of Slurm's, so it comes
# first. SLURM_NTASKS would not do: it counts the allocation, even in a batch script that runs one task.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": ("Open MPI's mpirun", _OTHER_MPI),
    "MV2_COMM_WORLD_SIZE": ("MVAPICH's launcher", _OTHER_MPI),
    "PMI_SIZE": ("mpirun or srun", f"{_OTHER_MPI} {_NO_PMI}"),
    "SLURM_STEP_NUM_TASKS": ("srun", _NO_PMI),
}
_MAX_VERSION_LENGTH = 2**15  # MPICH's MPI_MAX_LIBRARY_VERSION_STRING is 8192, and Open MPI's is less.


def launcher_mismatch_warning(environment: Mapping[str, str]) -> str | None:
    """Before MPI starts: a warning, if it is an MPICH that will abort because the launcher speaks PMIx."""
    if "PMIX_NAMESPACE" not in environment or "PMI_RANK" in environment or "PMI_PORT" in environment:
        return None
    version = _library_version()  # MPICH's includes the options that it was built with.
    if not version.startswith("MPICH") or "pmix" in version.lower():
        return None
    return (
        "MPI cannot join these tasks. Their launcher speaks PMIx, as Open MPI's mpirun does, and mpi4py is "
        f"linked to an MPICH that does not. {_OTHER_MPI} With srun, give --mpi=pmi2."
    )


def _library_version() -> str:
    """Importing mpi4py.MPI would start MPI. Loading it as a plain library does not."""
    version = ctypes.create_string_buffer(_MAX_VERSION_LENGTH)
    try:
        spec = find_spec("mpi4py.MPI")
        library = ctypes.CDLL(spec.origin if spec else None)
        library.MPI_Get_library_version(version, ctypes.byref(ctypes.c_int()))
    except (OSError, AttributeError):
        return ""
    return version.value.decode(errors="replace")


def unjoined_tasks(environment: Mapping[str, str]) -> str | None:
    """For a process that is alone in MPI's world: a warning, if its launcher started others beside it."""
    variable = next((name for name in _LAUNCHERS if environment.get(name, "").isdecimal()), None)
    if variable is None or int(environment[variable]) <= 1:
        return None
    # Under srun --pty, only the first task has a terminal, and runs what the user types.
    if variable == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in environment:
        return None
    launcher, remedy = _LAUNCHERS[variable]
    return (
        f"MPI has not joined the {environment[variable]} tasks that {launcher} started. Each is rank 0 of 1, "
        f"solves the whole problem and writes the same files. {remedy} If the tasks are meant to be "
        f"independent, unset {variable} in each."
    )
