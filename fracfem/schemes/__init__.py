"""The mathematics of time: grids, weights, corrections, exponential sums. No meshes, PETSc or MPI."""
