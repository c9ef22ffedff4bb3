"""What several test files share."""

import os
import resource
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A test process has started MPI for itself, and must not hand that state down to a new job.
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "PMIX_", "OMPI_"))
} | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
# Without bytecode, each of some hundred jobs would spend a quarter of its start on compiling fracfem again.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)


def mpi_command(ranks, *arguments):
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside_python) if beside_python.exists() else "mpirun"
    return [mpirun, "-n", str(ranks), sys.executable, *map(str, arguments)]


def mpirun(ranks, *arguments, cwd=None, check=True, timeout=240):
    """Run Python with these arguments on `ranks` ranks. A hang fails the test."""
    command = mpi_command(ranks, *arguments)
    result = subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True, timeout=timeout
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def run_code(ranks, code, **options):
    return mpirun(ranks, "-c", textwrap.dedent(code), **options)


@contextmanager
def full_disk(room):
    """No file can grow beyond `room` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    """The bytes of all files below a folder, hidden ones too."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
