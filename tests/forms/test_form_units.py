"""The unit of one part of a mixed space changes nothing else."""

import numpy as np
import pytest
from dolfinx import fem
from scipy import linalg
from ufl import dot, dx
from weak_forms import arguments, pair_space, rod

import fracfem as ff
from oracles import ml

V = pair_space(rod(16))
u, v = arguments(V)
HALF = ff.Caputo(0.5)
IDENTITY = np.eye(2)


def form(matrix, unit, weight=None):
    """The second field is `unit` times as large, and its equation `weight` times. None keeps any symmetry."""
    scales = np.outer([1, weight or 1 / unit], [1, 1 / unit])
    return dot(fem.Constant(V.mesh, scales * matrix) * u, v) * dx


def uniform(first, second):
    field = fem.Function(V)
    field.sub(0).interpolate(lambda x: first + 0 * x[0])
    field.sub(1).interpolate(lambda x: second + 0 * x[0])
    return field


def values_at_1(problem, method=None):
    return ff.solve(problem, 1, method=method).observe(ff.Probe(0.5))[0]


def exact(orders, masses, stiffness, initials):
    """The two fields at t = 1, from their Laplace transform."""

    def transform(z):
        matrix = sum(z**order * mass for order, mass in zip(orders, masses, strict=True))
        terms = zip(orders, masses, initials, strict=True)
        moments = sum(z ** (order - 1) * mass @ initial for order, mass, initial in terms)
        return linalg.solve(matrix + stiffness, moments)

    # The contour of Weideman and Trefethen, for poles on the negative axis.
    angles = (np.arange(14) + 0.5) * np.pi / 14
    z = 28 * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 / np.tan(0.6407 * angles) - 0.5017 * 0.6407 * angles / np.sin(0.6407 * angles) ** 2
    weights = 2 * np.exp(z) * (slopes + 0.2645j)
    return (weights @ np.array([transform(each) for each in z])).imag


@pytest.mark.parametrize("method", [None, ff.BDF(4, 200)])
@pytest.mark.parametrize(
    ("masses", "stiffness"),
    [
        ([IDENTITY], [[1, 0], [-1, 2]]),
        ([[[1, 0], [0.5, 1]]], [[1, 0], [0, 2]]),
        ([[[1, 0], [0.5, 1]], IDENTITY], [[1, 0], [0, 2]]),
        ([[[0, 0], [0.5, 0]], IDENTITY], [[1, 0], [0, 2]]),
    ],
)
def test_a_coupling_counts_however_small_it_is_in_its_row(masses, stiffness, method):
    unit = 1e-15
    orders = [0.3, 0.6][: len(masses)]
    forms = [form(mass, unit, unit) for mass in masses]
    derivatives = [ff.Caputo(order) for order in orders]
    problem = ff.FormProblem(derivatives, forms, form(stiffness, unit, unit), initial=uniform(1, unit))
    expected = exact(orders, np.array(masses), np.array(stiffness), np.ones((len(masses), 2)))
    assert values_at_1(problem, method) / [1, unit] == pytest.approx(expected, rel=1e-7)


def test_the_moments_of_a_small_part_may_differ_between_terms():
    unit = 1e-15
    mass = form(IDENTITY, 1)
    moments = [dot(uniform(1, unit * second), v) * dx for second in (1, 3)]
    problem = ff.FormProblem([ff.Caputo(0.3), ff.Caputo(0.6)], [mass, mass], mass, initial=moments)
    expected = exact([0.3, 0.6], [IDENTITY] * 2, IDENTITY, [[1, 1], [1, 3]])
    assert values_at_1(problem) / [1, unit] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("unit", [1, 1e-15, 1e15])
def test_a_growing_mode_is_seen_in_any_unit(unit):
    stiffness = form([[1, 2], [2, 1]], unit)
    problem = ff.FormProblem(HALF, form(IDENTITY, unit), stiffness, initial=uniform(1, -unit))
    assert values_at_1(problem) / [1, -unit] == pytest.approx(float(ml(1, 0.5)), rel=1e-7)
    with pytest.raises(ValueError, match="Krylov cannot take forms that are not symmetric and definite"):
        ff.solve(problem, 1, method=ff.Krylov())


@pytest.mark.parametrize("unit", [1e12, 1e20])
def test_a_large_coupling_is_not_taken_for_growth(unit):
    def solves(unit):
        stiffness = form([[1, 0], [-1, 2]], unit, unit) + dot(u.dx(0), v.dx(0)) * dx
        solution = ff.solve(ff.FormProblem(HALF, form(IDENTITY, 1), stiffness, initial=uniform(1, 0)), 1)
        expected = [ml(-1, 0.5), ml(-1, 0.5) - ml(-2, 0.5)]
        assert solution.observe(ff.Probe(0.5))[0] / [1, unit] == pytest.approx(np.array(expected), rel=1e-8)
        return solution.stats.linear_solves

    assert solves(unit) < 2 * solves(1e3)
