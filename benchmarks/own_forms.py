"""What a `FormProblem` costs: δ_Γ beside the same `Problem`, and elasticity in linear solves."""

import json
import resource
import sys

import numpy as np
import ufl
from common import GAMMA, report, report_ratio, run_job
from dolfinx import fem, mesh

import fracfem as ff

TIMES = [0.001, 0.01, 0.1]
HALF = ff.Caputo(0.5)
CELLS = 316


def walls(V, marker):
    facets = mesh.locate_entities_boundary(V.mesh, 1, marker)
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))


def initial_field():
    domain = ff.unit_square(CELLS)
    return domain, ff.solve(ff.Problem(domain, HALF, initial=GAMMA), 0).at(0)


def built_in(domain, initial):
    return ff.solve(ff.Problem(domain, HALF, initial=initial), TIMES)


def from_forms(domain, initial):
    V = initial.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs = [walls(V, lambda x: np.full(x.shape[1], True))]
    return ff.solve(ff.FormProblem(HALF, u * v * ufl.dx, stiffness, initial=initial, bcs=bcs), TIMES)


def peak_memory(name):
    """That of a process that makes the mesh and solves."""
    given = initial_field()
    {"built_in": built_in, "from_forms": from_forms}[name](*given)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def diffusion():
    given = initial_field()
    own, expected = from_forms(*given), built_in(*given)
    what = f"δ_Γ with {own.stats.unknowns} unknowns, FormProblem over Problem"
    report(f"{what}, relative difference", distance(own, expected), at_most=1e-8)
    report_ratio(f"{what}, time", lambda: from_forms(*given), lambda: built_in(*given), at_most=1.3)
    peaks = [run_job(1, __file__, name) for name in ("from_forms", "built_in")]
    report(f"{what}, peak memory", peaks[0] / peaks[1], at_most=1.3)


def elasticity():
    V = fem.functionspace(ff.unit_square(224).mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    stiffness = shear + ufl.div(u) * ufl.div(v) * ufl.dx
    given = {"load": -v[1] * ufl.dx, "bcs": [walls(V, lambda x: x[0] == 0)]}
    times = np.geomspace(1e-3, 10, 9)
    for name, mass in (("a viscous mass", shear), ("the L² mass", ufl.inner(u, v) * ufl.dx)):
        problem = ff.FormProblem(HALF, mass, stiffness, **given)
        solution = ff.solve(problem, times, tol=1e-8)
        steps = ff.solve(problem, times, method=ff.AdaptiveSteps(), tol=1e-9)
        stats = solution.stats
        what = f"Elasticity with {name}, {stats.unknowns} unknowns, four decades"
        report(f"{what}, solves", stats.linear_solves + stats.mass_solves, at_most=60)
        report(f"{what}, distance from AdaptiveSteps", distance(solution, steps), at_most=1e-8)


def distance(solution, reference):
    pairs = [(solution.at(t).x.array, reference.at(t).x.array) for t in solution.times]
    return max(np.linalg.norm(u - exact) / np.linalg.norm(exact) for u, exact in pairs)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(peak_memory(sys.argv[1])))
    else:
        diffusion()
        elasticity()
