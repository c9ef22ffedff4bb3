"""The error in time of BDF and L1: ∂_t^α u − u_xx = 0 on (0, 1), with u(0) = x sin(2πx) and h = 1/100.

The errors are relative, in L² at the final time, against the exact-in-time solution on the same mesh.
"""

import numpy as np
from comparison import compare

import fracfem as ff

interval = ff.unit_interval(100)


def errors(row, steps):
    def method(n):
        corrected, scheme = row["corrected"] == "yes", row["scheme"]
        return ff.L1(n, corrected) if scheme == "L1" else ff.BDF(int(scheme[-1]), n, corrected)

    derivative = ff.Caputo(float(row["alpha"]))
    problem = ff.Problem(interval, derivative, initial=lambda x: x[0] * np.sin(2 * np.pi * x[0]))
    space, t = ff.Galerkin(projection="ritz"), float(row["final_time"])
    return ff.convergence_study(problem, t, steps=steps, method=method, space=space, relative=True).errors


if __name__ == "__main__":
    compare("time_stepping", "steps", 0.02, errors)
