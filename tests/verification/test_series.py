"""The series against values that do not come from a series."""

import mpmath
import numpy as np
import pytest
import ufl
from scipy import integrate, special

import fracfem as ff
from fracfem.model.problem import data_of
from fracfem.verification import ExactSolution
from fracfem.verification.data_coefficients import coefficients
from fracfem.verification.modes import BoxModes
from fracfem.verification.series import relaxation

SHAPES = {1: ff.unit_interval, 2: ff.unit_square, 3: ff.unit_cube}
POINTS = np.random.default_rng(0).random((3, 7))


def expansion(datum, dim, last=32, is_sine=True):
    problem = ff.Problem(SHAPES[dim](1), ff.Caputo(0.5), initial=datum)
    return coefficients(data_of(problem).initial, BoxModes(dim, is_sine, last))


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 0.999])
def test_mittag_leffler_on_both_sides_of_the_switch(alpha):
    x = np.array([0, 1e-3, 3, 499, 501, 1e7])
    with mpmath.workdps(30):
        expected = [float(mpmath.invertlaplace(lambda z, s=s: 1 / (z + s * z ** (1 - alpha)), 1)) for s in x]
    np.testing.assert_allclose(relaxation(alpha, x), expected, rtol=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_one_mode_decays_as_erfcx(dim):
    def mode(x):
        return np.prod(np.sin(2 * np.pi * x[:dim]), axis=0)

    problem = ff.Problem(SHAPES[dim](1), 2 * ff.Caputo(0.5), initial=mode, diffusivity=0.3, absorption=2)
    decay = special.erfcx((0.3 * 4 * dim * np.pi**2 + 2) * 0.2**0.5 / 2)
    np.testing.assert_allclose(ExactSolution(problem).at(0.2)(POINTS), decay * mode(POINTS), atol=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("boundary", "sign"), [(ff.Dirichlet(0), -1), (ff.Neumann(0), 1)])
def test_heat_from_a_point_is_a_sum_of_images(dim, boundary, sign):
    t, centre, shifts = 0.02, np.array([0.3, 0.45, 0.8])[:dim, None], np.arange(-4, 5, 2)[:, None, None]
    direct, mirrored = (np.exp(-((POINTS[:dim] + shifts - c) ** 2) / (4 * t)) for c in (centre, -centre))
    expected = 2 * np.prod((direct + sign * mirrored).sum(axis=0) / np.sqrt(4 * np.pi * t), axis=0)
    problem = ff.Problem(
        SHAPES[dim](1), ff.Caputo(1), initial=ff.PointDelta(centre[:, 0], 2), boundary=boundary
    )
    np.testing.assert_allclose(ExactSolution(problem).at(t)(POINTS), expected, atol=1e-11)


def test_point_mass_and_sources_against_the_laplace_transform():
    def transform(z, x):
        k = mpmath.sqrt(z**0.7 + 3)
        green = mpmath.sinh(k * min(x, 0.3)) * mpmath.sinh(k * (1 - max(x, 0.3))) / (k * mpmath.sinh(k))
        uniform = (1 - mpmath.cosh(k * (x - 0.5)) / mpmath.cosh(k / 2)) / k**2
        return (z**0.7 * green + 2 * green + 5 * uniform) / z

    data = {"initial": ff.PointDelta(0.3), "source": [5, ff.PointDelta(0.3, 2)], "absorption": 3}
    u = ExactSolution(ff.Problem(ff.unit_interval(1), ff.Caputo(0.7), **data)).at(0.1, tol=1e-7)
    expected = [float(mpmath.invertlaplace(lambda z, x=x: transform(z, x), 0.1)) for x in POINTS[0]]
    np.testing.assert_allclose(u(POINTS), expected, rtol=1e-6)


def test_a_source_without_flux_grows_as_a_power():
    problem = ff.Problem(ff.unit_square(1), ff.Caputo(0.4), initial=1, source=3, boundary=ff.Neumann(0))
    np.testing.assert_allclose(ExactSolution(problem).at(2)(POINTS), 1 + 3 * 2**0.4 / special.gamma(1.4))


@pytest.mark.parametrize("dim", [1, 2])
def test_jumps_along_the_axes_are_found_to_rounding(dim):
    k = np.pi * np.arange(1, 6)
    line = np.sqrt(2) * (np.cos(k / 3) - np.cos(k * 0.7501)) / k
    found, _ = expansion(lambda x: ((x[:dim] > 1 / 3) & (x[:dim] < 0.7501)).all(axis=0), dim)
    expected = line if dim == 1 else np.outer(line, line)
    np.testing.assert_allclose(found[(slice(1, 6),) * dim], expected, atol=1e-9)


def test_a_curved_jump_comes_with_its_uncertainty():
    found, estimated_error = expansion(lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2 < 0.09, 2)
    kx, ky = np.pi * np.mgrid[1:9, 1:9]
    k = np.hypot(kx, ky)
    expected = 2 * np.sin(0.5 * kx) * np.sin(0.4 * ky) * 2 * np.pi * 0.3 * special.j1(0.3 * k) / k
    miss = np.linalg.norm(found[1:9, 1:9] - expected)
    assert miss < 1e-6
    assert miss < 3 * np.linalg.norm(estimated_error[1:9, 1:9]) < 1e-5


def test_a_diagonal_jump_leaves_no_bias():
    found, _ = expansion(lambda x: x[0] > x[1], 2, is_sine=False)
    assert found[0, 0] == pytest.approx(0.5, abs=1e-6)


def test_an_oblique_weighted_curve():
    start, end = np.array([0.1, 0.9, 0.2]), np.array([0.8, 0.3, 0.6])
    found, _ = expansion(ff.CurveDelta([start, end], weight=lambda x: 1 + x[0]), 3, is_sine=False)

    def integrand(s):
        x = start + s * (end - start)
        return 2 * (1 + x[0]) * np.cos(31 * np.pi * x[0]) * np.cos(7 * np.pi * x[2])

    expected = np.linalg.norm(end - start) * integrate.quad(integrand, 0, 1, limit=200)[0]
    assert found[31, 0, 7] == pytest.approx(expected, abs=1e-12)


SQUARE = ff.unit_square(2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"domain": ff.Domain(SQUARE.mesh)}, "a domain other than"),
        ({"derivative": ff.Caputo(1.5)}, "order above 1"),
        ({"derivative": ff.Caputo(0.5, 1)}, "tempered"),
        ({"derivative": ff.Caputo(0.5) + ff.Caputo(0.2)}, "sum of orders"),
        ({"diffusivity": lambda x: 1 + x[0]}, "diffusivity"),
        ({"absorption": lambda x: x[0]}, "absorption"),
        ({"velocity": (1, 0)}, "velocity"),
        ({"reaction": lambda u: u**2}, "reaction"),
        ({"boundary": ff.Dirichlet(1)}, "boundary condition"),
        ({"boundary": ff.Robin(1)}, "boundary condition"),
        ({"boundary": {"left": ff.Dirichlet(0)}}, "boundary condition"),
        ({"source": ff.Separable(np.exp, 1)}, "source that depends on time"),
        ({"initial": ff.FacetDelta("left")}, "FacetDelta"),
        ({"initial": ufl.SpatialCoordinate(SQUARE.mesh)[0]}, "UFL"),
        ({"initial": ff.PointDelta((0.5, 1.5))}, "leaves the domain"),
    ],
)
def test_refusals_name_the_feature(change, words):
    with pytest.raises(ValueError, match=words):
        ExactSolution(ff.Problem(**{"domain": SQUARE, "derivative": ff.Caputo(0.5)} | change))
