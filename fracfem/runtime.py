"""What has to happen once, before DOLFINx is imported."""

import os
import sys
import time
from importlib.util import find_spec
from types import TracebackType

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def _require_fenicsx() -> None:
    missing = [name for name in ("mpi4py", "dolfinx", "petsc4py") if find_spec(name) is None]
    if missing:
        raise ImportError(
            f"fracfem needs DOLFINx 0.11 with PETSc, and {', '.join(missing)} cannot be found. On Linux "
            "x86-64, install fracfem with its extra: pip install '.[fenicsx]' in a checkout. Elsewhere: "
            "conda install -c conda-forge fenics-dolfinx=0.11 mpich petsc4py."
        )


def _abort_all_ranks_on_uncaught_errors() -> None:
    """Without this, a rank that dies leaves the others waiting in their next collective call."""
    from mpi4py import MPI

    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        # Most errors strike all ranks. Rank 0 then ends the job before the others repeat its message.
        if MPI.COMM_WORLD.rank > 0:
            time.sleep(3 + 2 * MPI.COMM_WORLD.rank / MPI.COMM_WORLD.size)
        try:
            report(kind, error, traceback)
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.2)  # The launcher drops output that it has not forwarded yet.
        finally:
            MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort


def _one_blas_thread_a_rank() -> None:
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    # threadpoolctl reaches only the libraries that are loaded, and each of these brings its own BLAS.
    import dolfinx.fem.petsc  # noqa: F401
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, user_api="blas")


def _start() -> None:
    _require_fenicsx()
    from mpi4py import MPI  # Loads the MPI library, which the DOLFINx wheel cannot find by itself.

    if MPI.COMM_WORLD.size > 1:
        _abort_all_ranks_on_uncaught_errors()
        _one_blas_thread_a_rank()


_start()
