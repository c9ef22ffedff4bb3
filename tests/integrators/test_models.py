"""Other derivatives, reactions and coefficients that depend on time."""

from functools import cache, partial

import mpmath
import numpy as np
import pytest
import ufl

import fracfem as ff
from oracles import SELF, inverse_laplace, ml, rate, sine, sine_eigenvalue

INTERVAL, NODAL, MIDDLE = ff.unit_interval(8, SELF), ff.Galerkin(projection="interpolate"), ff.Probe(0.5)
VALUE = 0.3 * sine_eigenvalue(8)
MODELS = {
    "multi-term": (ff.Caputo(0.3) + 2 * ff.Caputo(0.8), lambda z: z**0.3 + 2 * z**0.8),
    "mobile-immobile": (ff.Caputo(1) + 0.5 * ff.Caputo(0.4), lambda z: z + 0.5 * z**0.4),
    "tempered": (ff.Caputo(0.6, tempering=2), lambda z: (z + 2) ** 0.6 - mpmath.mpf(2) ** 0.6),
    "distributed": (ff.DistributedOrder(lambda a: 1), lambda z: (z - 1) / mpmath.log(z)),
    "cut off": (ff.DistributedOrder(lambda a: a < 0.7), lambda z: (z**0.7 - 1) / mpmath.log(z)),
}


def eigenmode(derivative, **data):
    return ff.Problem(INTERVAL, derivative, initial=sine, diffusivity=0.3, **data)


@cache
def amplitude(model, t):
    symbol = MODELS[model][1]
    return inverse_laplace(lambda z: symbol(z) / (z * (symbol(z) + VALUE)), t)


def errors(problem, scheme, steps, exact):
    solutions = [ff.solve(problem, 1, space=NODAL, method=scheme(n)) for n in (steps, 2 * steps)]
    return [abs(solution.observe(MIDDLE)[0] - exact) for solution in solutions]


@pytest.mark.parametrize("model", MODELS)
def test_the_default_method_matches_mpmath(model):
    times = [1e-4, 0.03, 1, 5]
    solution = ff.solve(eigenmode(MODELS[model][0]), times, space=NODAL)
    assert solution.observe(MIDDLE) == pytest.approx([amplitude(model, t) for t in times], rel=1e-8, abs=0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("history", ["full", "compressed"])
def test_bdf_keeps_its_order(model, order, history):
    found = errors(
        eigenmode(MODELS[model][0]), partial(ff.BDF, order, history=history), 100, amplitude(model, 1)
    )
    assert rate(found) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("model", ["multi-term", "mobile-immobile", "distributed"])
@pytest.mark.parametrize("scheme", [ff.L1, ff.L12, partial(ff.GradedL1, history="compressed")])
def test_l1_schemes_converge_for_sums_of_orders(model, scheme):
    assert rate(errors(eigenmode(MODELS[model][0]), scheme, 200, amplitude(model, 1))) > 0.9


def test_the_spectral_method_takes_a_sum_of_orders():
    assert (
        errors(eigenmode(MODELS["multi-term"][0]), ff.SpectralGalerkin, 12, amplitude("multi-term", 1))[1]
        < 1e-3
    )


@pytest.mark.parametrize("alpha", [1.2, 1.5, 1.9])
def test_diffusion_wave(alpha):
    problem = eigenmode(ff.Caputo(alpha), initial_rate=lambda x: -2 * sine(x))
    exact = {
        t: inverse_laplace(lambda z: (z - 2) * z ** (alpha - 2) / (z**alpha + VALUE), t) for t in (0.01, 1, 3)
    }
    assert ff.solve(problem, list(exact), space=NODAL).observe(MIDDLE) == pytest.approx(
        list(exact.values()), rel=1e-8
    )
    for order in (2, 3):
        for history in ("full", "compressed"):
            found = errors(problem, partial(ff.BDF, order, history=history), 200, exact[1])
            assert rate(found) == pytest.approx(order, abs=0.15)


def test_a_damped_wave_takes_its_rate_in_the_highest_term_only():
    problem = eigenmode(ff.Caputo(1.5) + ff.Caputo(0.5), initial_rate=sine)
    exact = inverse_laplace(lambda z: ((z**1.5 + z**0.5) / z + z**-0.5) / (z**1.5 + z**0.5 + VALUE), 1)
    assert ff.solve(problem, 1, space=NODAL).observe(MIDDLE) == pytest.approx(exact, rel=1e-8)
    assert rate(errors(problem, partial(ff.BDF, 2), 100, exact)) == pytest.approx(2, abs=0.1)


def test_a_linear_reaction_is_a_negative_absorption():
    problem = eigenmode(ff.Caputo(0.5), reaction=lambda u: 2 * u)
    assert rate(errors(problem, partial(ff.BDF, 3), 40, ml(2 - VALUE, 0.5))) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("change", "order", "expected"),
    [
        ({"reaction": lambda u: u * (1 - u * u)}, 2, 2),
        ({"reaction": lambda u: u * (1 - u * u)}, 3, 1 + 2 * 0.7),
        ({"absorption": ff.Separable(lambda t: 1 + 3 * t, 1)}, 2, 2),
        ({"absorption": ff.Separable(lambda t: 1 + 3 * t, 1)}, 3, 2),
    ],
)
def test_the_order_of_bdf_is_capped_by_the_model(change, order, expected):
    problem = eigenmode(ff.Caputo(0.7), **change)
    values = [ff.solve(problem, 1, method=ff.BDF(order, n)).observe(MIDDLE)[0] for n in (400, 800, 1600)]
    assert rate(np.abs(np.diff(values))) == pytest.approx(expected, abs=0.1)


def test_only_the_changing_coefficient_is_evaluated_again():
    def calls(steps):
        seen = []

        def diffusivity(x):
            seen.append(1)
            return 1 + x[0]

        scaled, general = ff.Separable(lambda t: 1 + t, diffusivity), lambda x, t: t * x[0]
        problem = ff.Problem(INTERVAL, ff.Caputo(0.5), initial=1, diffusivity=scaled, absorption=general)
        ff.solve(problem, 1, method=ff.BDF(2, steps))
        return len(seen)

    assert calls(5) == calls(50) > 0


def test_a_newton_failure_names_the_step_and_the_time():
    problem = ff.Problem(INTERVAL, ff.Caputo(1), initial=1, reaction=lambda u: u * u, boundary=ff.Neumann())
    with pytest.raises(ff.SolverError, match=r"Step \d+ of 20, t = 0\.\d+: Newton"):
        ff.solve(problem, 2, method=ff.BDF(1, 20))


def test_a_reaction_at_rest_and_in_numpy():
    problem = partial(ff.Problem, INTERVAL, ff.Caputo(0.5), initial=1, boundary=ff.Dirichlet(1))
    solution = ff.solve(problem(reaction=lambda u: ufl.sin(ufl.pi * u)), 1)
    assert solution.at(1).x.array == pytest.approx(1, abs=1e-12)
    with pytest.raises(TypeError, match="reaction must build a UFL"):
        ff.solve(problem(reaction=np.exp), 1)


def test_an_unstable_bdf_order_is_refused():
    with pytest.raises(ValueError, match=r"BDF4 is unstable from 1\.69.*orders 1 to 3"):
        ff.solve(eigenmode(ff.Caputo(1.7)), 1, method=ff.BDF(4, 10))


def test_a_reaction_that_starts_from_nothing_or_dies_out():
    dose = ff.Separable(lambda t: t > 0.5, 1)
    late = ff.Problem(INTERVAL, ff.Caputo(1), source=dose, reaction=lambda u: -u, boundary=ff.Neumann())
    assert ff.solve(late, 1, tol=1e-3).observe(MIDDLE) == pytest.approx(1 - np.exp(-0.5), rel=1e-3)
    dying = ff.Problem(INTERVAL, ff.Caputo(1), initial=1, reaction=lambda u: u * (1 - u))
    assert abs(ff.solve(dying, 100, method=ff.BDF(2, 1000)).observe(MIDDLE)) < 1e-100


@pytest.mark.parametrize("scheme", [ff.Alikhanov, ff.CrankNicolson])
def test_ringing_near_order_one_warns(scheme):
    problem = ff.Problem(ff.unit_interval(200, SELF), ff.Caputo(0.99), initial=ff.PointDelta(0.5))
    with pytest.warns(ff.AccuracyWarning, match="do not resolve the solution"):
        ff.solve(problem, 0.1, method=scheme(100))
