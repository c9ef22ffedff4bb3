"""Observed orders in time, against the diagonalised semidiscrete system."""

from functools import cache, partial

import numpy as np
import pytest
from scipy.special import factorial, gamma

import fracfem as ff
from fracfem.schemes.corrections import BDF_CORRECTIONS
from oracles import SELF, Modes, distance, power_response, rate, sine, sine_eigenvalue

pytestmark = pytest.mark.slow

INTERVAL = ff.unit_interval(16, SELF)
NODAL = ff.Galerkin(projection="interpolate")


@cache
def example(data, alpha):
    """A problem, and the exact coefficients of its modes at a time."""
    if data == "rough":
        problem = ff.Problem(INTERVAL, ff.Caputo(alpha), initial=ff.PointDelta(0.37), diffusivity=0.2)
        modes = Modes(problem)
        return problem, modes, modes.decay
    # No derivative of this source vanishes at 0, and the third is large enough to expose its correction.
    slopes = [1, 1, 1, 60, 1, 1]
    source = ff.Separable(
        lambda t: sum(c * t**p / factorial(p) for p, c in enumerate(slopes)), lambda x: x[0] < 0.4
    )
    problem = ff.Problem(INTERVAL, ff.Caputo(alpha), source=source, diffusivity=0.05)
    modes = Modes(problem)

    def exact(t):
        responses = [
            c * power_response(modes.values, t, alpha, p) / factorial(p) for p, c in enumerate(slopes)
        ]
        return modes.loads[0] * sum(responses)

    return problem, modes, exact


def errors(data, alpha, scheme, steps, t=1.0):
    problem, modes, exact = example(data, alpha)
    return [
        modes.error(ff.solve(problem, [t, 1], method=scheme(n)).at(t), exact(t)) for n in (steps, 2 * steps)
    ]


@pytest.mark.parametrize("data", ["rough", "source"])
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
@pytest.mark.parametrize("order", range(1, 7))
def test_corrected_bdf(data, alpha, order):
    observed = rate(errors(data, alpha, partial(ff.BDF, order), 80))
    # BDF6's parasitic roots decay so slowly that its error falls faster still, until rounding takes over.
    assert order - 0.2 < observed < (order + 0.2 if order < 6 else np.inf)


@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_corrected_bdf6_shows_order_six_for_a_source_that_oscillates(alpha):
    """Its error outlasts the parasitic roots, and stays above rounding."""
    problem = ff.Problem(INTERVAL, ff.Caputo(alpha), source=ff.Separable(lambda t: np.cos(25 * t + 1), sine))
    exact = ff.solve(problem, 1, method=ff.Krylov(), tol=1e-12).at(1)
    found = [distance(ff.solve(problem, 1, method=ff.BDF(6, n)).at(1), exact) for n in (300, 600)]
    assert rate(found) == pytest.approx(6, abs=0.3)


def test_the_printed_sign_of_b31_loses_an_order(monkeypatch):
    monkeypatch.setitem(BDF_CORRECTIONS, 5, [*BDF_CORRECTIONS[5][:3], [1 / 720, 0, 0, 0]])
    assert rate(errors("source", 0.7, partial(ff.BDF, 5), 60)) < 4.5


@pytest.mark.parametrize("data", ["rough", "source"])
@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.7])
def test_corrected_l1(data, alpha):
    assert rate(errors(data, alpha, ff.L1, 8000)) == pytest.approx(2 - alpha, abs=0.1)


@pytest.mark.parametrize("data", ["rough", "source"])
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
def test_corrected_crank_nicolson(data, alpha):
    assert rate(errors(data, alpha, ff.CrankNicolson, 100)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", [partial(ff.BDF, 3), ff.L1, ff.CrankNicolson])
def test_plain_schemes_have_order_one(scheme):
    assert rate(errors("rough", 0.5, partial(scheme, corrected=False), 200)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_times_between_steps_keep_the_order(order):
    assert rate(errors("rough", 0.5, partial(ff.BDF, order), 64, t=2 / 3)) == pytest.approx(order, abs=0.3)


def test_a_source_that_does_not_separate_keeps_the_order():
    def source(x, t):
        return np.exp(t) * sine(x) + np.cos(3 * t) * (x[0] < 0.3)

    separated = [ff.Separable(np.exp, sine), ff.Separable(lambda t: np.cos(3 * t), lambda x: x[0] < 0.3)]
    general, separable = (
        ff.solve(ff.Problem(INTERVAL, ff.Caputo(0.5), source=f), 1, method=ff.BDF(5, 20)).at(1).x.array
        for f in (source, separated)
    )
    assert general == pytest.approx(separable, abs=1e-11)


def power_errors(alpha, power, scheme, steps):
    """The largest error over all steps, and the last, for u = t^power sin(πx)."""
    # The load of sin(πx) is M times its nodal values, up to this factor.
    value, share = sine_eigenvalue(16), sine_eigenvalue(16) / np.pi**2
    slope = gamma(power + 1) / gamma(power + 1 - alpha)
    source = ff.Separable(lambda t: (slope * t ** (power - alpha) + value * t**power) / share, sine)
    problem = ff.Problem(INTERVAL, ff.Caputo(alpha), source=source)
    found = []
    for method in (scheme(steps), scheme(2 * steps)):
        grid = method.recurrence(problem.derivative, 1.0, np.zeros(0)).grid
        miss = np.abs(ff.solve(problem, grid, method=method).observe(ff.Probe(0.5)) - grid**power)
        found.append((miss.max(), miss[-1]))
    return np.transpose(found)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.7])
def test_graded_grids_keep_their_order_at_every_step(alpha):
    assert rate(power_errors(alpha, alpha, ff.GradedL1, 600)[0]) == pytest.approx(2 - alpha, abs=0.12)
    assert rate(power_errors(alpha, alpha, ff.Alikhanov, 200)[0]) == pytest.approx(2, abs=0.1)
    assert rate(power_errors(alpha, alpha, partial(ff.GradedL1, grading=1), 600)[0]) < alpha + 0.05


@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_l12_for_a_smooth_solution(alpha):
    assert rate(power_errors(alpha, 4, ff.L12, 160)[1]) == pytest.approx(3 - alpha, abs=0.1)


def test_a_given_grid_is_the_graded_one():
    problem = example("rough", 0.5)[0]
    given = ff.solve(problem, 1, method=ff.Alikhanov(grid=np.linspace(0, 1, 41) ** 4))
    assert given.at(1).x.array == pytest.approx(ff.solve(problem, 1, method=ff.Alikhanov(40)).at(1).x.array)


@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_petrov_galerkin_with_initial_data(alpha):
    assert rate(errors("rough", alpha, ff.PetrovGalerkin, 400)) > 1 + alpha - 0.25


def test_petrov_galerkin_is_exact_between_steps_for_its_own_basis():
    # With no flux and a source that is constant on each step, u is in the trial space.
    source = ff.Separable(lambda t: 1.0 if t < 0.25 else -2.0, 1)
    problem = ff.Problem(INTERVAL, ff.Caputo(0.4), initial=3, source=source, boundary=ff.Neumann())
    times = np.array([1e-4, 0.251, 0.777, 1])
    exact = 3 + (times**0.4 - 3 * np.maximum(times - 0.25, 0) ** 0.4) / gamma(1.4)
    for history in ("full", "compressed"):
        solution = ff.solve(problem, times, method=ff.PetrovGalerkin(200, history))
        assert solution.observe(ff.Probe(0.3)) == pytest.approx(exact, rel=1e-10)
    anywhere = ff.solve(problem, 1, method=ff.PetrovGalerkin(200, "full"))
    assert anywhere.at(0.777).x.array == pytest.approx(exact[2], rel=1e-10)
