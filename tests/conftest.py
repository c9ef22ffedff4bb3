import os

# Tests run side by side, and most are too small to gain from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import fracfem  # noqa: F401  # Loads MPI, which must come before any test imports DOLFINx.
