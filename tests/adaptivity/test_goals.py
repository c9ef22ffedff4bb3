"""Small and local quantities are as accurate as they are said to be."""

from math import erfc, exp, pi, sqrt

import layered
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg, special

import fracfem as ff
from oracles import inverse_laplace
from support import run_code

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WALLS = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
LEFT = ff.Flux("left")
RIGHT = ff.Flux("right")


def goal(problem, times, quantity, **options):
    return ff.solve(problem, times, goals=[quantity], **options).observe(quantity)


def membrane(cells=20, **data):
    return ff.Problem(ff.unit_interval(cells), ff.Caputo(1), **{"boundary": WALLS, **data})


def through_membrane(t):
    """Holstein's series for short times."""
    return 2 / np.sqrt(pi * t) * np.exp(-0.25 / t)


def test_the_early_flux_through_a_liner():
    t = 5 * 3.15e7
    value = goal(membrane(diffusivity=1e-10), t, RIGHT, space_tol=1e-2)
    assert value == pytest.approx(1e-10 * through_membrane(1e-10 * t), rel=1e-2, abs=0)


@pytest.mark.parametrize(("t", "space_tol", "most"), [(0.015, 1e-3, 200), (0.0102, 1e-6, 800)])
def test_the_loop_does_not_chase_noise_in_time(t, space_tol, most):
    solution = ff.solve(membrane(50), t, space_tol=space_tol, goals=[RIGHT])
    assert solution.observe(RIGHT) == pytest.approx(through_membrane(t), rel=space_tol, abs=0)
    assert solution.stats.unknowns < most and solution.stats.error_estimate < space_tol / 2


def test_a_curve_that_rises_by_decades_in_any_order_of_times():
    times = np.array([0.02, 0.01, 0.015, 0.01])
    problem = membrane(boundary=WALLS | {"left": ff.Dirichlet(ff.Table([0, 1], [1, 1]))})
    values = goal(problem, times, RIGHT, space_tol=1e-5)
    assert values == pytest.approx(through_membrane(times), rel=1e-5, abs=0)


@pytest.mark.parametrize("order", [0.6, 1, 1.3])
def test_a_probe_far_ahead_of_a_ramp(order):
    ramp = {"left": ff.Dirichlet(ff.Separable(lambda t: t, 1))}
    problem = ff.Problem(ff.unit_interval(10), ff.Caputo(order), boundary=ramp)
    t = {0.6: 1e-4, 1: 0.012, 1.3: 0.085}[order]
    exact = inverse_laplace(
        lambda z: mpmath.cosh(0.1 * z ** (order / 2)) / mpmath.cosh(z ** (order / 2)) / z**2, t
    )
    assert exact < 1e-7 * t
    assert goal(problem, t, ff.Probe(0.9), space_tol=1e-4) == pytest.approx(exact, rel=1e-4, abs=0)


def test_a_small_flux_in_kelvin():
    def flux(z):
        m = mpmath.sqrt(z * 3.6e6 / 50)
        n = mpmath.sqrt(z * 4e4 / 0.03)
        steel = mpmath.sinh(m * 1e-3) * mpmath.cosh(n * 0.1) / (50 * m)
        return 10 / z / (steel + mpmath.cosh(m * 1e-3) * mpmath.sinh(n * 0.1) / (0.03 * n))

    problem = ff.Problem(
        ff.interval([0, 0.001, 0.101], 20, regions=["steel", "foam"]),
        ff.Caputo(1),
        initial=293.15,
        diffusivity={"steel": 50, "foam": 0.03},
        capacity={"steel": 3.6e6, "foam": 4e4},
        boundary={"left": ff.Dirichlet(293.15), "right": ff.Dirichlet(303.15)},
    )
    assert goal(problem, 600, LEFT, space_tol=1e-4) == pytest.approx(inverse_laplace(flux, 600), rel=1e-4)


def gravel_on_clay(domain=None, left=None):
    return ff.Problem(
        domain or ff.interval([0, 1, 2], 20, regions=["gravel", "clay"]),
        ff.Caputo(1),
        initial=100,
        capacity=1e-4,
        diffusivity={"gravel": 1e-2, "clay": 1e-12},
        boundary={"left": left or ff.Dirichlet(101), "right": ff.Dirichlet(100)},
    )


@pytest.mark.parametrize("options", [{}, {"goals": [LEFT]}, {"goals": [LEFT], "space_tol": 1e-4}])
@pytest.mark.parametrize(("left", "resistance"), [(None, 0), (ff.Robin(1e-3, 101), 1e3)])
def test_a_flux_keeps_its_digits_at_a_high_contrast(options, left, resistance):
    solution = ff.solve(gravel_on_clay(left=left), 1e10, **options)
    assert solution.observe(LEFT) * (resistance + 1e2 + 1e12) == pytest.approx(-1, rel=1e-8)
    assert solution.space_error(LEFT) < 1e-7


def test_a_flux_keeps_its_digits_in_2d():
    regions = {"gravel": lambda x: x[0] <= 1, "clay": lambda x: x[0] >= 1}
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 2}
    domain = ff.Domain(ff.rectangle((0, 0), (2, 1), (12, 6)).mesh, regions=regions, boundaries=sides)
    assert ff.solve(gravel_on_clay(domain), 1e10).observe(LEFT) * (1e2 + 1e12) == pytest.approx(-1, rel=1e-8)


@pytest.mark.parametrize("data", [{"initial": 1e8}, {"initial": 300, "capacity": 1e12, "diffusivity": 1e12}])
def test_an_offset_leaves_a_flux_as_it_is(data):
    offset = data["initial"]
    walls = {"left": ff.Dirichlet(offset + 1), "right": ff.Dirichlet(offset)}
    values = ff.solve(membrane(boundary=walls, **data), [0.02, 0.1]).observe(RIGHT)
    plain = ff.solve(membrane(), [0.02, 0.1], tol=1e-12).observe(RIGHT)
    assert values / data.get("diffusivity", 1) == pytest.approx(plain, rel=1e-5)


def test_rounding_that_cannot_be_corrected_is_told():
    solution = ff.solve(gravel_on_clay(), 1e10, method=ff.BDF(1, 20))
    with pytest.warns(ff.AccuracyWarning, match="may be that of rounding"):
        assert solution.space_error(LEFT) > abs(solution.observe(LEFT) * 1e12 + 1)
    with pytest.warns(ff.AccuracyWarning, match="space_tol = 0.0001 was not met.*rounding sets this limit"):
        stats = ff.solve(gravel_on_clay(), 1e10, method=ff.BDF(1, 20), space_tol=1e-4, goals=[LEFT]).stats
    assert stats.meshes == 1


def test_a_tol_below_rounding_warns():
    problem = membrane(40, velocity=1)
    with pytest.warns(ff.AccuracyWarning, match="tol = 1e-08 was not met: Flux.*rounding sets this limit"):
        ff.solve(problem, 0.01, goals=[RIGHT])


@pytest.mark.parametrize("method", [None, ff.AdaptiveSteps()])
def test_a_slab_beside_a_large_bath(method):
    """The field's norm is weighted by the capacity, and all but leaves out the slab."""
    mass, stiffness = np.zeros((2, 101, 101))
    for i in range(100):
        mass[i : i + 2, i : i + 2] += (1e8 if i == 99 else 1) / 600 * np.array([[2, 1], [1, 2]])
        stiffness[i : i + 2, i : i + 2] += (1e6 if i == 99 else 1) * 100 * np.array([[1, -1], [-1, 1]])
    rates, modes = linalg.eigh(stiffness, mass)
    u = modes @ (np.exp(-0.1 * rates) * (modes.T @ mass[:, 99:].sum(axis=1)))
    problem = ff.Problem(
        ff.interval([0, 0.99, 1], [99, 1], regions=["slab", "bath"]),
        ff.Caputo(1),
        initial=lambda x: np.clip(100 * x[0] - 98, 0, 1),
        capacity={"slab": 1, "bath": 1e8},
        diffusivity={"slab": 1, "bath": 1e6},
        boundary=ff.Neumann(0),
    )
    values = goal(problem, [0.01, 0.1], ff.Average(), tol=1e-3, method=method)
    assert values[-1] == pytest.approx(np.trapezoid(u) / 100, rel=1e-3)


def discrete_probe(t, cells, node):
    """u at a node of equal linear elements after a step at the left wall, from its Laplace transform."""

    def transform(z):
        angle = mpmath.acosh((cells**2 + z / 3) / (cells**2 - z / 6))
        return mpmath.sinh((cells - node) * angle) / mpmath.sinh(cells * angle) / z

    return inverse_laplace(transform, t)


@pytest.mark.parametrize(("method", "t"), [(None, 0.008), (ff.AdaptiveSteps(), 0.015)])
def test_tol_is_for_the_goals_on_a_given_mesh(method, t):
    solution = ff.solve(membrane(100), [0, t], tol=1e-4, goals=[ff.Probe(0.8)], method=method)
    assert solution.observe(ff.Probe(0.8))[1] == pytest.approx(discrete_probe(t, 100, 80), rel=1e-4, abs=0)
    assert solution.stats.error_estimate < 1e-4 and solution.stats.meshes == 1


def test_tol_is_for_the_goals_beside_space_tol():
    solution = ff.solve(membrane(50), 0.015, space_tol=1e-2, tol=1e-9, goals=[RIGHT])
    assert solution.stats.error_estimate < 1e-9


@pytest.mark.parametrize("method", [None, ff.AdaptiveSteps()])
def test_the_goals_of_a_form_problem(method):
    """Two components that do not interact, of which the second is a millionth of the first."""
    mesh = ff.unit_interval(100).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    bcs = [
        fem.dirichletbc(np.array(value), fem.locate_dofs_geometrical(V, lambda x, at=at: x[0] == at), V)
        for at, value in ((0, [1, 1e-6]), (1, [0.0, 0.0]))
    ]
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = ff.FormProblem(ff.Caputo(1), ufl.inner(u, v) * ufl.dx, stiffness, bcs=bcs)
    probe = goal(problem, 0.03, ff.Probe(0.8), tol=1e-2, method=method)
    assert probe[0] == pytest.approx(discrete_probe(0.03, 100, 80) * np.array([1, 1e-6]), rel=1e-2, abs=0)
    tail = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.99, 200, 0) * v[0] * ufl.dx
    value = goal(problem, 0.02, tail, tol=1e-3, method=method)
    assert value == pytest.approx(discrete_probe(0.02, 100, 99), rel=1e-3, abs=0)


def test_goals_that_are_0_or_far_below_rounding_need_nothing():
    odd = membrane(8, initial=lambda x: np.sin(2 * pi * x[0]), boundary=None)
    goals = [ff.Probe(0.5), ff.Integral(), ff.Flux()]
    solution = ff.solve(odd, 0.01, space_tol=1e-4, goals=goals)
    assert solution.stats.meshes == 1 and np.abs([solution.observe(each) for each in goals]).max() < 1e-12
    assert abs(goal(membrane(), 0.001, RIGHT, space_tol=1e-3)) < 1e-16


def test_the_effluent_ahead_of_a_front():
    """For a long column the flux-averaged concentration is that of Ogata and Banks."""
    inlet = {"left": ff.Robin(1, 1)}
    problem = ff.Problem(ff.unit_interval(20), ff.Caputo(1), diffusivity=0.02, velocity=1, boundary=inlet)

    def transform(z):
        root = mpmath.sqrt(1 + 0.08 * z)
        ends = (1 + root) ** 2 * mpmath.exp(25 * root) - (1 - root) ** 2 * mpmath.exp(-25 * root)
        return 4 * root * mpmath.exp(25) / ends / z

    value = goal(problem, 0.35, ff.Effluent("right"), space_tol=1e-3)
    assert value < 1e-7 and value == pytest.approx(inverse_laplace(transform, 0.35), rel=1e-3, abs=0)


def front(peclet):
    problem = membrane(100, diffusivity=1 / peclet, velocity=1, boundary={"left": ff.Dirichlet(1)})
    return ff.solve(problem, 0.5, space_tol=1e-3, goals=[ff.Probe(0.5)])


@pytest.mark.slow
def test_a_sharp_front():
    """Ogata and Banks, at the middle of the front."""
    assert front(3e3).observe(ff.Probe(0.5)) == pytest.approx((1 + special.erfcx(sqrt(1500))) / 2, rel=1e-3)


@pytest.mark.slow
def test_a_front_that_is_too_sharp_ends_the_loop():
    with pytest.warns(ff.AccuracyWarning) as caught:
        assert front(1e5).stats.meshes <= 2
    assert any("too sharp" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_layered_bodies(seed):
    error, told, _ = layered.outcome(*layered.draw(seed))
    assert error < 1 and not told


def test_the_reference_for_layered_bodies():
    """A half space, and the series of Bessel functions for the centre of a cylinder."""
    held = (ff.Dirichlet, 1, 0)
    slab = layered.Body(0, 1, np.array([0, 0.3, 9]), np.ones(2), np.ones(2), np.zeros(2), (held, held), 1)
    assert slab.exact(ff.Probe(0.8), 0.01) == pytest.approx(erfc(4), rel=1e-9, abs=0)
    rod = layered.Body(1, 1, np.array([0, 0.3, 1]), np.ones(2), np.ones(2), np.zeros(2), (None, held), 1)
    flow = 4 * pi * sum(exp(-0.1 * root**2) for root in special.jn_zeros(0, 20))
    assert rod.exact(RIGHT, 0.1) == pytest.approx(-flow, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    run_code(
        ranks,
        """
        import warnings
        import fracfem as ff, pytest
        from adaptivity import test_goals as goals, test_missed_data as missed, test_thin_layers as thin
        warnings.simplefilter("error", UserWarning)
        goals.test_the_early_flux_through_a_liner()
        goals.test_a_flux_keeps_its_digits_in_2d()
        missed.test_a_thin_barrier_gets_nodes(missed.as_lambda)
        missed.test_a_narrow_patch_that_is_read_at_the_nodes(ff.Dirichlet(missed.patch))
        thin.test_a_front_that_reaches_a_slow_layer()
        thin.test_a_robin_wall()
        """,
    )
