"""What has to happen once, before DOLFINx is imported."""

import os
import sys
import warnings
from importlib.util import find_spec

from fracfem.runtime import compiler, home, launch, threads


def _require_fenicsx() -> None:
    missing = [name for name in ("mpi4py", "dolfinx", "petsc4py") if find_spec(name) is None]
    if missing:
        raise ImportError(
            f"fracfem needs DOLFINx 0.11 with PETSc, and {', '.join(missing)} cannot be found. On Linux "
            "x86-64, install fracfem with its extra: pip install '.[fenicsx]' in a checkout. Elsewhere: "
            "conda install -c conda-forge fenics-dolfinx=0.11 mpich petsc4py."
        )


def _require_real_doubles() -> None:
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    for library, scalar in (("PETSc", PETSc.ScalarType), ("DOLFINx", dolfinx.default_scalar_type)):
        if np.dtype(scalar) != np.float64:
            raise ImportError(
                f"fracfem needs a real build in double precision, but this {library} has scalars of type "
                f"{np.dtype(scalar).name}. With pip, install dolfinx-solver-real in place of dolfinx-solver. "
                "With conda, install 'petsc=*=real*'."
            )


def _start() -> None:
    _require_fenicsx()
    if "mpi4py.MPI" not in sys.modules and (message := launch.launcher_mismatch_warning(os.environ)):
        warnings.warn(message, stacklevel=2)
    from mpi4py import MPI  # Loads the MPI library, which the DOLFINx wheel cannot find by itself.

    home.replace_unreadable_home()
    _require_real_doubles()
    from fracfem.runtime import exits, form_cache

    compiler.use_compiler_beside_python()
    form_cache.guard_compilation()
    if MPI.COMM_WORLD.size > 1:
        exits.abort_on_uncaught_errors()
        exits.abort_on_lone_exits()
        threads.limit_threads()
    elif message := launch.unjoined_tasks(os.environ):
        warnings.warn(message, stacklevel=2)
        threads.limit_threads()


_start()
