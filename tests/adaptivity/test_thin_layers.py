"""The warning of a coarse mesh at walls, interfaces and absorbers comes where the answer is wrong."""

import warnings
from math import erfc, exp, pi, sqrt

import mpmath
import pytest

import fracfem as ff
from oracles import inverse_laplace


def check(problem, t, quantity, exact, says):
    """It warns if the quantity is off by 10%, and is quiet if `says` is None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = abs(ff.solve(problem, t).observe(quantity)[0] / exact - 1)
        list(ff.evolve(problem, t))
    messages = [str(each.message) for each in caught]
    if says is None:
        assert error < 0.1 and not messages
    else:
        assert error > 0.1 and len(messages) == 2
        assert all(each.startswith("The mesh is too coarse") and says in each for each in messages)


def test_a_robin_wall():
    """A sphere, by Crank's 6.43 in the Laplace domain."""

    def released(z):
        slope = mpmath.sqrt(z) * mpmath.coth(mpmath.sqrt(z)) - 1
        return 3 * slope / z**2 * biot / (biot + slope)

    for biot, grading, says in ((1e4, 1, "Robin"), (1e4, 1e-3, None), (10, 1, None)):
        bead = ff.interval([0, 1e-3], 50, symmetry="spherical", grading=grading)
        problem = ff.Problem(bead, ff.Caputo(1), initial=1, diffusivity=1e-12, boundary=ff.Robin(biot * 1e-9))
        check(problem, 1, ff.Released(), inverse_laplace(released, 1e-6), says)


@pytest.mark.parametrize(("t", "says"), [(1e-5, "Neumann"), (1e-2, None)])
def test_a_neumann_wall(t, says):
    problem = ff.Problem(ff.unit_interval(20), ff.Caputo(1), boundary={"left": ff.Neumann(3)})
    check(problem, t, ff.Probe(0), 6 * sqrt(t / pi), says)


@pytest.mark.parametrize(("t", "says"), [(10, "jump in initial"), (1e4, None)])
def test_a_stirred_vehicle_on_a_slow_layer(t, says):
    patch = ff.interval([0, 50e-6, 65e-6], 20, regions=["vehicle", "skin"])
    data = {"initial": {"vehicle": 1}, "diffusivity": {"vehicle": 1e-7, "skin": 1e-16}}
    s = sqrt(1e-16 * t) / 50e-6
    problem = ff.Problem(patch, ff.Caputo(1), boundary=ff.Neumann(0), **data)
    check(problem, t, ff.Released("vehicle"), 1 - exp(s * s) * erfc(s), says)


def test_a_front_that_reaches_a_slow_layer():
    domain = ff.interval([0, 1, 2], 20, regions=["fast", "slow"])
    data = {"diffusivity": {"fast": 1, "slow": 1e-9}, "boundary": {"left": ff.Dirichlet(1)}}
    problem = ff.Problem(domain, ff.Caputo(1), **data)
    check(problem, 1e3, ff.Integral("slow"), 2 * sqrt(1e-6 / pi), "slower material")
    check(problem, 1e7, ff.Integral("slow"), 2 * sqrt(1e-2 / pi), None)
    check(problem, 1e-2, ff.Integral(), 2 * sqrt(1e-2 / pi), None)


@pytest.mark.parametrize("initial", [0, 1])
@pytest.mark.parametrize(("absorption", "says"), [(1e5, "Dirichlet"), (100, None)])
def test_strong_absorption_at_a_wall(initial, absorption, says):
    data = {"initial": initial, "absorption": absorption, "boundary": {"left": ff.Dirichlet(1)}}
    problem = ff.Problem(ff.unit_interval(20), ff.Caputo(1), **data)
    check(problem, 10, ff.Flux("left"), -sqrt(absorption), says)


def test_strong_absorption_that_makes_no_layer():
    data = {"source": 1e6, "absorption": 1e6, "boundary": {"left": ff.Dirichlet(1)}}
    check(ff.Problem(ff.unit_interval(20), ff.Caputo(1), initial=1, **data), 10, ff.Probe(0.05), 1, None)


def test_a_strongly_absorbing_layer():
    domain = ff.interval([0, 1, 2], 20, regions=["fast", "slow"])
    data = {"diffusivity": {"fast": 1, "slow": 1e-6}, "absorption": {"slow": 1}}
    problem = ff.Problem(domain, ff.Caputo(1), boundary={"left": ff.Dirichlet(1)}, **data)
    check(problem, 1e5, ff.Flux("left"), -1 / 1001, "slower material")
