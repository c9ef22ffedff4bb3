"""Nothing accumulates: not over many runs, and not over many steps."""

import gc
import weakref

import pytest
import ufl

import fracfem as ff
from support import run_code

pytestmark = pytest.mark.slow

PRELUDE = """
import resource
import numpy as np
import fracfem as ff

def megabytes():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() / 2**20

gamma = ff.CurveDelta([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75)])
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_200_solves(ranks):
    code = """
for call in range(230):
    problem = ff.Problem(ff.unit_square(24), ff.Caputo(0.5), initial=gamma, boundary=ff.Dirichlet(1))
    ff.solve(problem, 0.1, method=[None, ff.BDF(2, 10)][call % 2]).observe(ff.Integral())
    if call == 30:
        early = megabytes()
assert megabytes() < early + 4, (early, megabytes())  # One matrix lost in each run would add 14.
"""
    run_code(ranks, PRELUDE + code)


def test_50000_steps(tmp_path):
    code = """
problem = ff.Problem(ff.unit_square(24), ff.Caputo(0.5), initial=gamma, source=ff.Separable(np.cos, 1))
steps = ff.evolve(problem, np.linspace(0.01, 1, 100), method=ff.BDF(2, 50_000), write="u.pvd")
resident = [megabytes() for _ in steps]
assert max(resident[5:]) < resident[5] + 2, resident  # A full history would add 200.
"""
    run_code(1, PRELUDE + code, cwd=tmp_path)


@pytest.mark.parametrize("argument", ["reaction", "diffusivity", "initial"])
def test_a_mesh_is_freed_with_its_solution(argument):
    """Each one that stays holds some of MPI's few communicators."""

    def solved():
        line = ff.unit_interval(4)
        step = ufl.conditional(ufl.SpatialCoordinate(line.mesh)[0] < 0.3, 1, 0)
        data = {
            "reaction": lambda u: -u * u,
            "diffusivity": ff.Nonlinear(lambda u: 1 + u * u),
            "initial": step,
        }
        ff.solve(ff.Problem(line, ff.Caputo(0.5), source=1, **{argument: data[argument]}), 1, tol=1e-2)
        return weakref.ref(line.mesh.ufl_domain())

    solved()  # UFL keeps the mesh on which a form is first compiled.
    mesh = solved()
    gc.collect()
    assert mesh() is None
