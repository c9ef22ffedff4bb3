"""Noticing tasks that were launched together, but that MPI has not joined."""

from collections.abc import Mapping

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
