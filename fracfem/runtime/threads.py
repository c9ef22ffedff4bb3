"""One thread a rank, since the ranks already fill the cores."""

import os

# The variables that each library reads, beside OMP_NUM_THREADS, by threadpoolctl's name for the library.
_OWN_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
    "flexiblas": ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
}


def limit_threads() -> None:
    """Hold each library to one thread, unless the user has set a variable that this library reads."""
    if os.environ.get("OMP_NUM_THREADS"):
        return
    # threadpoolctl reaches only the libraries that are loaded, and each of these may bring its own BLAS.
    import dolfinx.fem.petsc  # noqa: F401
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().lib_controllers
    chosen = [
        (library, library.num_threads)
        for library in libraries
        if any(os.environ.get(name) for name in _OWN_VARIABLES.get(library.internal_api, ()))
    ]
    # OpenMP is among them. That holds a BLAS which threadpoolctl does not know, such as Cray's or Arm's.
    for library in libraries:
        library.set_num_threads(1)
    # These come last, because a BLAS may take its count from OpenMP.
    for library, count in chosen:
        library.set_num_threads(count)
