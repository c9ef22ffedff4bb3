"""Fronts into an unstable state, and regrowth. As a script, it prints a front's mean on any ranks."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfem as ff
from oracles import SELF
from support import mpirun

pytestmark = pytest.mark.slow

# These are from explicit RK4 on the same elements, with steps of 0.01 and 0.005.
FISHER, ALLEN_CAHN = 0.734126244, 0.758922429
UPHILL, FROM_A_SOURCE = 0.78616639, 0.75716068


def logistic(u):
    return u * (1 - u)


def patch(x):
    return np.clip(5 - x[0], 0, 1)


def front(reaction, comm=SELF, sign=1):
    return ff.Problem(
        ff.interval([0, 100], 100, comm=comm),
        ff.Caputo(1),
        initial=lambda x: sign * patch(x),
        reaction=reaction,
        boundary=ff.Neumann(0),
    )


def mean(problem, t=40, **options):
    return ff.solve(problem, t, **options).observe(ff.Average())[-1]


@pytest.mark.parametrize(
    ("reaction", "sign", "tol", "expected"),
    [
        (logistic, 1, 1e-4, FISHER),
        (lambda u: u - u**3, 1, 1e-3, ALLEN_CAHN),
        (lambda u: u - u**3, -1, 1e-6, -ALLEN_CAHN),
    ],
)
def test_a_front_has_its_speed(reaction, sign, tol, expected):
    assert mean(front(reaction, sign=sign), tol=tol) == pytest.approx(expected, rel=tol)


@pytest.mark.parametrize("method", [ff.RadauCQ(3, 200), ff.DiscontinuousGalerkin(2, 200)])
def test_so_it_has_with_given_steps(method):
    assert mean(front(logistic), method=method) == pytest.approx(FISHER, rel=1e-3)


@pytest.mark.parametrize("method", [None, ff.RadauCQ(3, 200)])
def test_so_it_has_in_own_forms(method):
    initial = ff.solve(front(logistic), 0).at(0)
    V = initial.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = ff.FormProblem(
        ff.Caputo(1),
        u * v * ufl.dx,
        u.dx(0) * v.dx(0) * ufl.dx,
        reaction=lambda u: logistic(u) * v * ufl.dx,
        initial=fem.Function(V, initial.x),
    )
    assert mean(problem, tol=1e-4, method=method) == pytest.approx(FISHER, rel=1e-3 if method else 1e-4)


def test_a_rate_of_growth_may_be_too_high_for_the_cells_ahead():
    line = ff.interval([0, 100], 100, comm=SELF)
    rate = 0.2 + ufl.SpatialCoordinate(line.mesh)[0] / 50
    data = {"initial": patch, "reaction": lambda u: rate * logistic(u), "boundary": ff.Neumann(0)}
    assert mean(ff.Problem(line, ff.Caputo(1), **data), tol=1e-4) == pytest.approx(UPHILL, rel=1e-4)


@pytest.mark.parametrize(("method", "delay"), [(None, 3), (ff.RadauCQ(3, 200), 0)])
def test_a_source_may_start_a_front_from_nothing(method, delay):
    source = ff.Separable(lambda t: t >= delay, patch)
    data = {"source": source, "reaction": logistic, "boundary": ff.Neumann(0)}
    problem = ff.Problem(ff.interval([0, 100], 100, comm=SELF), ff.Caputo(1), **data)
    assert mean(problem, 40 + delay, tol=1e-4, method=method) == pytest.approx(FROM_A_SOURCE, rel=1e-4)


@pytest.mark.parametrize("ranks", [2, 3])
def test_so_it_has_on_several_ranks(ranks):
    found = json.loads(mpirun(ranks, __file__).stdout)
    assert found == pytest.approx(mean(front(logistic), 16, tol=1e-6), rel=1e-3)


@pytest.mark.parametrize(("method", "rel"), [(None, 1e-6), (ff.RadauCQ(3, 1320), 1e-3)])
def test_a_population_regrows_from_next_to_nothing(method, rel):
    """1/u obeys a linear equation. The drug leaves e⁻⁶⁰/2.1, which has grown back to 1/3.1 at t = 66."""
    drug = ff.Separable(lambda t: 11 * (t < 6), 1)
    box = {"initial": 0.5, "absorption": drug, "boundary": ff.Neumann(0)}
    problem = ff.Problem(ff.unit_interval(2, SELF), ff.Caputo(1), reaction=logistic, **box)
    assert mean(problem, 66, tol=1e-6, method=method) == pytest.approx(1 / 3.1, rel=rel)
    if method is None:
        assert mean(problem, 120, tol=1e-6) == pytest.approx(1, rel=1e-6)


if __name__ == "__main__":
    value = mean(front(logistic, MPI.COMM_WORLD), 16, tol=1e-2)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(value))
