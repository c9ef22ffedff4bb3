"""Observed quantities against solutions in closed form."""

import math

import basix.ufl
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.spatial import ConvexHull

import fracfem as ff
from oracles import GAMMA, SELF, inverse_laplace, ml, rate

pytestmark = pytest.mark.slow


def slab(length, cells, **groups):
    ends = {"left": lambda x: x[0] < 1e-9 * length, "right": lambda x: x[0] > (1 - 1e-9) * length}
    return ff.Domain(mesh.create_interval(SELF, cells, [0, length]), boundaries=ends, **groups)


def test_release_from_a_slab_with_robin_walls_in_si_units():
    half, diffusivity, transfer, alpha = 50e-6, 1e-12, 4e-8, 0.7
    problem = ff.Problem(
        slab(2 * half, 40), ff.Caputo(alpha), initial=1, diffusivity=diffusivity, boundary=ff.Robin(transfer)
    )

    def flux(z):
        k = mpmath.sqrt(z**alpha / diffusivity)
        return 1 / (z * (1 / transfer + mpmath.coth(k * half) / (diffusivity * k)))

    times = [600, 86400, 30 * 86400]
    solution = ff.solve(problem, times, space=ff.Galerkin(2))
    left = [1 - inverse_laplace(lambda z: flux(z) / z**alpha / half, t) for t in times]
    assert solution.observe(ff.Average()) == pytest.approx(left, rel=1e-6)
    assert solution.observe(ff.Flux("left")) == pytest.approx(
        [inverse_laplace(flux, t) for t in times], rel=1e-6, abs=0
    )


@pytest.mark.parametrize("method", [None, ff.BDF(4, 400)])
@pytest.mark.parametrize("alpha", [0.5, 1, 1.4])
def test_a_step_in_the_boundary_value(method, alpha):
    times = [0.1, 0.4]
    transforms = {
        ff.Probe(0.25): lambda z: mpmath.sinh(0.75 * z ** (alpha / 2)) / (z * mpmath.sinh(z ** (alpha / 2))),
        ff.Flux("left"): lambda z: -(z ** (alpha / 2 - 1)) * mpmath.coth(z ** (alpha / 2)),
    }
    boundary = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
    problems = [ff.Problem(ff.unit_interval(n, SELF), ff.Caputo(alpha), boundary=boundary) for n in (32, 64)]
    solutions = [ff.solve(problem, times, method=method) for problem in problems]
    for quantity, transform in transforms.items():
        exact = np.array([inverse_laplace(transform, t) for t in times])
        errors = [np.abs(solution.observe(quantity) - exact).max() for solution in solutions]
        assert rate(errors) > 1.9
        assert errors[1] < 1e-3


def test_two_layers_in_series():
    layers = {"inner": lambda x: x[0] < 0.4001, "outer": lambda x: x[0] > 0.3999}
    boundary = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
    problem = ff.Problem(
        slab(1, 40, regions=layers), ff.Caputo(0.6), diffusivity={"inner": 2, "outer": 0.1}, boundary=boundary
    )

    def outflow(z):
        k, m = mpmath.sqrt(z**0.6 / 2), mpmath.sqrt(z**0.6 / 0.1)
        inner = mpmath.sinh(0.4 * k) * mpmath.cosh(0.6 * m) / (2 * k)
        return 1 / (z * (inner + mpmath.cosh(0.4 * k) * mpmath.sinh(0.6 * m) / (0.1 * m)))

    computed = ff.solve(problem, [0.5, 10, 1e15], space=ff.Galerkin(2)).observe(ff.Flux("right"))
    steady = 1 / (0.4 / 2 + 0.6 / 0.1)
    assert computed == pytest.approx(
        [inverse_laplace(outflow, 0.5), inverse_laplace(outflow, 10), steady], rel=1e-6
    )


@pytest.mark.parametrize(("shape", "n"), [(ff.unit_interval, 40), (ff.unit_square, 24), (ff.unit_cube, 8)])
def test_mean_squared_displacement_far_from_walls(shape, n):
    domain, alpha, times = shape(n, SELF), 0.6, np.array([0.3, 1])
    dim = domain.mesh.topology.dim
    origin = [0.5] * dim
    problem = ff.Problem(
        domain, ff.Caputo(alpha), initial=ff.PointDelta(origin, 3), diffusivity=1e-3, boundary=ff.Neumann()
    )
    observed = ff.solve(problem, times, space=ff.Galerkin(2)).observe(ff.MeanSquaredDisplacement(origin))
    assert observed == pytest.approx(2 * dim * 1e-3 * times**alpha / math.gamma(1 + alpha), rel=1e-3)


def sphere(count):
    k = np.arange(count) + 0.5
    z, angle = 1 - 2 * k / count, np.pi * (1 + 5**0.5) * k
    points = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    return ff.Domain(mesh.create_mesh(SELF, ConvexHull(points).simplices, element, points))


def test_a_spherical_harmonic_decays_on_a_sphere():
    errors = []
    for count in (1000, 4000):
        problem = ff.Problem(sphere(count), ff.Caputo(0.6), initial=lambda x: 3 * x[2] ** 2 - 1)
        solution = ff.solve(problem, 0.2)
        u = solution.at(0.2)
        exact = (3 * u.function_space.tabulate_dof_coordinates()[:, 2] ** 2 - 1) * ml(-6 * 0.2**0.6, 0.6)
        errors.append(np.linalg.norm(u.x.array - exact) / np.linalg.norm(exact))
    assert errors[1] < 0.01 and rate(errors) > 1.8
    assert solution.observe(ff.Probe((0, 0.6, 0.8))) == pytest.approx(0.92 * ml(-6 * 0.2**0.6, 0.6), rel=0.01)


def test_measures_on_a_sphere():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    equator = ff.CurveDelta(np.c_[np.cos(angles), np.sin(angles), 0 * angles], closed=True)
    problem = ff.Problem(sphere(1000), ff.Caputo(0.6), initial=[equator, ff.PointDelta((0, 0, 1))])
    assert ff.solve(problem, 1).observe(ff.Integral()) == pytest.approx(400 * np.sin(np.pi / 200) + 1)
    with pytest.raises(ValueError, match="outside"):
        ff.solve(problem, 0).observe(ff.Probe((0, 0, 0.9)))


@pytest.mark.parametrize(
    "space", [ff.Galerkin(), ff.Galerkin(2), ff.LumpedMass(), ff.FiniteVolume()], ids=repr
)
def test_the_fluxes_balance_the_derivative_of_the_mass(space):
    boundary = {
        "left": ff.Dirichlet(ff.Separable(lambda t: 1 + t, lambda x: x[1])),
        "bottom": ff.Dirichlet(0.5),
        "right": ff.Robin(2, 0.3),
        "top": ff.Neumann(ff.Separable(np.cos, 1)),
    }
    problem = ff.Problem(
        ff.unit_square(6, SELF), ff.Caputo(0.5), initial=[GAMMA, 1], source=4, boundary=boundary
    )
    # The half-integral of the net inflow is the gain in mass. With s = sin²θ it has no singularity.
    angles, weights = np.polynomial.legendre.leggauss(200)
    angles = np.pi / 4 * (angles + 1)
    solution = ff.solve(problem, np.r_[np.sin(angles) ** 2, 1], space=space, tol=1e-10)
    outflow = sum(solution.observe(ff.Flux(side)) for side in boundary)
    assert solution.observe(ff.Flux()) == pytest.approx(outflow)
    gain = np.sqrt(np.pi) / 2 * weights @ ((4 - outflow[:-1]) * np.sin(angles))
    assert solution.observe(ff.Integral())[-1] == pytest.approx(3 + gain, rel=1e-7)


def test_the_balance_holds_with_advection_reaction_and_changing_coefficients():
    problem = ff.Problem(
        ff.unit_square(5, SELF),
        ff.Caputo(1),
        initial=GAMMA,
        diffusivity=lambda x, t: 1 + t * x[0],
        velocity=(1, 0.5),
        reaction=lambda u: 2 * u,
        boundary={"left": ff.Dirichlet(lambda x, t: t * x[1]), "top": ff.Robin(ff.Separable(np.exp, 1), 2)},
    )
    solution = ff.solve(problem, [0.49, 0.5], method=ff.BDF(1, 50))
    before, mass = solution.observe(ff.Integral())
    assert solution.observe(ff.Flux())[1] == pytest.approx(2 * mass - (mass - before) / 0.01, rel=1e-9)
