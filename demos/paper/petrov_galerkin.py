"""The space-time Petrov–Galerkin method: ∂_t^α u − Δu = g(t) x(1 − x) y(1 − y) on the unit square, u(0) = 0.

Case (a) has g = e^t − 1, and case (b) g = t^(−0.2). The errors are absolute, in L²(Q_T) with T = 1, against
the exact-in-time solution on the same mesh.
"""

from functools import partial

import numpy as np
from comparison import compare

import fracfem as ff

FACTORS = {"a": np.expm1, "b": lambda t: t**-0.2}


def errors(square, row, steps):
    source = ff.Separable(FACTORS[row["case"]], lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    problem = ff.Problem(square, ff.Caputo(float(row["alpha"])), source=source)
    return ff.convergence_study(problem, 1.0, steps=steps, method=ff.PetrovGalerkin, norm="L2(QT)").errors


if __name__ == "__main__":
    compare("petrov_galerkin", "steps", 0.02, partial(errors, ff.unit_square(200)))
