"""Features of the data that lie between the points of the given mesh."""

from math import pi, sqrt

import numpy as np
import pytest
import ufl
from scipy import integrate

import fracfem as ff

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WALLS = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
RIGHT = ff.Flux("right")


def as_lambda(domain, function):
    return lambda x: function(x, np.where, np.exp)


def as_ufl(domain, function):
    return function(ufl.SpatialCoordinate(domain.mesh), ufl.conditional, ufl.exp)


def of_time(domain, function):
    return lambda x, t: function(x, np.where, np.exp)


def strip(x, where, exp):
    return where(abs(x[0] - 0.4136) < 5e-4, 1e3, 0)


def bell(x, where, exp):
    return exp(-0.5 * ((x[0] - 0.4136) / 1e-4) ** 2) / (1e-4 * sqrt(2 * pi))


def steady(problem, **options):
    return ff.solve(problem, 1e4, **options).observe(RIGHT)


@pytest.mark.parametrize("shape", [strip, bell])
@pytest.mark.parametrize("form", [as_lambda, as_ufl])
def test_a_narrow_source(form, shape):
    """It gives off 1, and the steady flux to the right is its mean position."""
    line = ff.unit_interval(20)
    problem = ff.Problem(line, ff.Caputo(1), source=form(line, shape))
    assert steady(problem) == pytest.approx(0.4136, rel=1e-6)
    assert steady(problem, space_tol=1e-4, goals=[RIGHT]) == pytest.approx(0.4136, rel=1e-4)


def test_a_narrow_source_that_depends_on_time():
    line = ff.unit_interval(20)
    problem = ff.Problem(line, ff.Caputo(1), source=of_time(line, strip))
    assert steady(problem, method=ff.BDF(1, 5)) == pytest.approx(0.4136, rel=1e-6)


def test_a_narrow_source_on_a_slope_and_beside_a_jump():
    def source(x):
        return 1e5 * x[0] + 3e3 * (x[0] > 0.43) + strip(x, np.where, np.exp)

    problem = ff.Problem(ff.unit_interval(20), ff.Caputo(1), source=source)
    assert steady(problem) - 1e5 / 3 - 1.5e3 * (1 - 0.43**2) == pytest.approx(0.4136, rel=1e-2)


def test_a_shallow_source_in_ufl():
    """The steady share through the far wall is depth / thickness."""
    foil = ff.interval([0, 1e-3], 100)
    x = ufl.SpatialCoordinate(foil.mesh)
    source = ufl.exp(-0.5 * ((x[0] - 5e-9) / 1e-9) ** 2) / (1e-9 * sqrt(2 * pi))
    problem = ff.Problem(foil, ff.Caputo(1), source=source, diffusivity=1e-9)
    solution = ff.solve(problem, 1e5, space_tol=1e-4, goals=[RIGHT])
    assert solution.observe(RIGHT) == pytest.approx(5e-6, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "mass"),
    [
        (lambda x: np.hypot(x[0] - 0.413, x[1] - 0.577) < 0.006, pi * 0.006**2),
        (lambda x: np.abs(x[0] - 0.413) < 0.002, 0.004),
    ],
)
def test_a_spot_and_a_strip_in_2d(initial, mass):
    problem = ff.Problem(ff.unit_square(4), ff.Caputo(1), initial=initial, boundary=ff.Neumann())
    assert ff.solve(problem, 1).observe(ff.Integral()) == pytest.approx(mass, rel=1e-3)


def patch(x):
    return 1.0 * (np.abs(x[1] - 0.413) < 0.002)


def test_a_narrow_patch_of_inflow():
    walls = WALLS | {"left": ff.Neumann(patch)}
    assert steady(ff.Problem(ff.unit_square(4), ff.Caputo(1), boundary=walls)) == pytest.approx(0.004)


@pytest.mark.parametrize("wall", [ff.Dirichlet(patch), ff.Robin(1, patch)])
def test_a_narrow_patch_that_is_read_at_the_nodes(wall):
    """The mean over y solves the problem of an interval."""
    problem = ff.Problem(ff.unit_square(4), ff.Caputo(1), boundary=WALLS | {"left": wall})
    with pytest.warns(ff.AccuracyWarning, match="The mesh is too coarse for .* lies between the points"):
        ff.solve(problem, 100)
    exact = 0.004 if isinstance(wall, ff.Dirichlet) else 0.002
    assert steady(problem, space_tol=1e-2, goals=[RIGHT]) == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("form", [as_lambda, as_ufl])
def test_a_thin_barrier_gets_nodes(form):
    line = ff.unit_interval(20)
    barrier = form(line, lambda x, where, exp: where(abs(x[0] - 0.4136) < 1e-4, 1e-6, 1))
    problem = ff.Problem(line, ff.Caputo(1), diffusivity=barrier, boundary=WALLS)
    with pytest.warns(ff.AccuracyWarning, match="The mesh is too coarse for diffusivity"):
        ff.solve(problem, 100)
    assert steady(problem, space_tol=1e-6, goals=[RIGHT]) == pytest.approx(1 / 200.9998, rel=1e-6)


@pytest.mark.parametrize("form", [as_lambda, as_ufl])
@pytest.mark.parametrize("at", [0.4136, 0.5])
def test_a_smooth_thin_barrier(form, at):
    def barrier(x, where=None, exp=np.exp):
        return 1 - 0.9999 * exp(-(((x[0] - at) / 2e-4) ** 2))

    line = ff.unit_interval(20)
    problem = ff.Problem(line, ff.Caputo(1), diffusivity=form(line, barrier), boundary=WALLS)
    excess = integrate.quad(lambda x: 1 / barrier([x]) - 1, at, at + 0.01, points=[at + 1e-5, at + 1e-3])[0]
    assert steady(problem, space_tol=1e-4, goals=[RIGHT]) == pytest.approx(1 / (1 + 2 * excess), rel=1e-4)


def test_a_thin_barrier_in_2d_is_told():
    data = {"diffusivity": lambda x: np.where(np.abs(x[0] - 0.413) < 0.001, 1e-4, 1), "boundary": WALLS}
    with pytest.warns(ff.AccuracyWarning, match="diffusivity"):
        ff.solve(ff.Problem(ff.unit_square(4), ff.Caputo(1), **data), 100)


def test_a_smooth_thin_barrier_in_2d_is_told_under_space_tol():
    data = {"diffusivity": lambda x: 1 - 0.99 * np.exp(-(((x[0] - 0.413) / 2e-3) ** 2)), "boundary": WALLS}
    with pytest.warns(ff.AccuracyWarning, match="diffusivity has a feature .* far thinner"):
        steady(ff.Problem(ff.unit_square(4), ff.Caputo(1), **data), space_tol=0.1, goals=[RIGHT])


def test_a_step_inside_a_cell_draws_no_warning_once_it_has_a_node():
    data = {"diffusivity": lambda x: np.where(x[0] < 1 / 3, 1, 0.01), "boundary": WALLS}
    problem = ff.Problem(ff.unit_interval(20), ff.Caputo(1), **data)
    assert steady(problem, space_tol=1e-4, goals=[RIGHT]) == pytest.approx(3 / 201, rel=1e-4)


@pytest.mark.parametrize(
    "data",
    [
        {"diffusivity": lambda x: 1.1 + np.sin(9 * x[0] * x[1])},
        {"diffusivity": lambda x: np.exp(20 * x[0])},
        {"diffusivity": lambda x: np.sqrt(x[0])},
        {"absorption": lambda x: np.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))},
        {"absorption": lambda x: np.maximum(x[0] - 0.59, 0)},
        {"velocity": lambda x: (np.sin(pi * x[1]), 0)},
        {"boundary": ff.Dirichlet(lambda x: 300 + np.sin(pi * x[0]))},
    ],
)
def test_data_that_the_mesh_sees_stay_quiet(data):
    ff.solve(ff.Problem(ff.unit_square(5), ff.Caputo(1), **data), 100)
