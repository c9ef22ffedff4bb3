"""The error in space for a line of mass: ∂_t^½ u − Δu = 0 on the unit square, with u(0) = δ_Γ.

Γ is the boundary of [1/4, 3/4]². The errors are absolute, in L², against the exact series.
"""

from functools import cache

from comparison import compare

import fracfem as ff

SPACES = {"galerkin": ff.Galerkin, "lumped": ff.LumpedMass, "fve": ff.FiniteVolume}

gamma = ff.CurveDelta([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)], closed=True)
square = cache(ff.unit_square)
problem = ff.Problem(square(8), ff.Caputo(0.5), initial=gamma)
exact = ff.ExactSolution(problem)


def errors(row, sides):
    space, meshes = SPACES[row["space"]](projection=row["projection"]), [square(n) for n in sides]
    return ff.convergence_study(problem, float(row["t"]), meshes=meshes, space=space, reference=exact).errors


if __name__ == "__main__":
    compare("delta_gamma", "cells_per_side", 0.01, errors)
