"""What is far shorter or slower than a step: flashes, singular starts, short doses, and slow modes."""

import math

import numpy as np
import pytest

import fracfem as ff
from oracles import SELF, ml, sine_eigenvalue


def stirred(order=1, **data):
    return ff.Problem(ff.unit_interval(2, SELF), ff.Caputo(order), boundary=ff.Neumann(0), **data)


def mean(problem, t, **options):
    return ff.solve(problem, t, **options).observe(ff.Average())[-1]


def flash(t):
    return 2e4 * np.exp(-t / 1e-4)


@pytest.mark.parametrize("absorption", [ff.Separable(flash, 1), lambda x, t: flash(t)])
def test_a_flash_of_absorption(absorption):
    assert mean(stirred(initial=1, absorption=absorption), [100, 600], tol=1e-4) == pytest.approx(
        np.exp(-2), rel=1e-4
    )


def test_the_diffusivity_of_a_quench():
    """The nodal cosine is a mode, and decays by `exp(−λ ∫D)`, with ∫D = 0.11."""
    x = np.linspace(0, 1, 13)
    problem = ff.Problem(
        ff.unit_interval(12, SELF),
        ff.Caputo(1),
        initial=lambda y: np.interp(y[0], x, np.cos(np.pi * x)),
        diffusivity=ff.Separable(lambda t: 1e-9 + 10 * np.exp(-t / 1e-2), 1),
        boundary=ff.Neumann(0),
    )
    found = ff.solve(problem, 1e7).observe(ff.Probe(0))[0]
    assert found == pytest.approx(np.exp(-0.11 * sine_eigenvalue(12)), rel=1e-7)


@pytest.mark.parametrize(("power", "tol"), [(0.2, 1e-3), (0.2, 1e-8), (0.1, 1e-5)])
def test_a_fractal_rate(power, tol):
    rate = ff.Separable(lambda t: power * t ** (power - 1) if t else 0.0, 1)
    assert mean(stirred(initial=1, absorption=rate), [0.01, 1], tol=tol) == pytest.approx(np.exp(-1), rel=tol)


def test_a_source_that_stands_for_an_initial_value():
    source = ff.Separable(lambda t: t**-0.98 / math.gamma(0.02), 1)
    assert mean(stirred(0.98, source=source, absorption=1), 1) == pytest.approx(ml(-1, 0.98), rel=1e-8)


def dose(t):
    return 0.3 <= t % 1 < 0.3 + 5 / 1440


@pytest.mark.parametrize(
    ("data", "days", "expected"),
    [
        ({"source": ff.Separable(dose, 1)}, 60, 60 * 5 / 1440),
        ({"source": lambda x, t: 1.0 * dose(t)}, 20, 20 * 5 / 1440),
        ({"initial": 1, "absorption": ff.Separable(dose, 10)}, 20, np.exp(-200 * 5 / 1440)),
        (
            {"source": ff.Separable(lambda t: np.exp(-(((t % 1 - 0.3) / 1e-3) ** 2)), 1)},
            60,
            0.06 * np.pi**0.5,
        ),
    ],
)
def test_daily_doses_add_up(data, days, expected):
    assert mean(stirred(**data), days, tol=1e-7) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_doses_that_are_too_short_to_find_are_warned_of_unless_declared():
    def short(t):
        return 0.3 <= t % 1 < 0.3002

    with pytest.warns(ff.AccuracyWarning, match="source has pulses shorter than .* breakpoints"):
        mean(stirred(source=ff.Separable(short, 1)), 200)
    ends = np.add.outer(np.arange(200), [0.3, 0.3002]).ravel()
    assert mean(stirred(source=ff.Separable(short, 1, ends)), 200) == pytest.approx(0.04, rel=1e-8)


@pytest.mark.parametrize("method", [ff.BDF(2, 60), ff.L1(60, corrected=False), ff.RadauCQ(3, 60)])
@pytest.mark.parametrize("data", [{"source": ff.Separable(dose, 1)}, {"absorption": ff.Separable(flash, 1)}])
def test_given_steps_warn_of_what_they_pass_over(data, method):
    with pytest.warns(ff.AccuracyWarning, match="The steps do not resolve the pulse"):
        mean(stirred(0.8, initial=1, **data), 60, method=method)


@pytest.mark.parametrize("order", [1 - 1e-12, 1 - 4e-16, 1 + 4e-16])
def test_an_order_next_to_one(order):
    problem = stirred(order, initial=0.1, reaction=lambda u: u * (1 - u))
    assert mean(problem, 1) == pytest.approx(1 / (1 + 9 / math.e), rel=1e-8)
    assert mean(problem, 1, method=ff.RadauCQ(3, 20)) == pytest.approx(1 / (1 + 9 / math.e), rel=1e-8)


def vesicle(permeability, diffusivity=1e-9, **data):
    """It is well mixed, so u = exp(−3Pt/R). Gives the time at which that is 1/e too."""
    sphere = ff.interval([0, 1e-7], 40, symmetry="spherical", comm=SELF)
    wall = ff.Robin(permeability)
    problem = ff.Problem(sphere, ff.Caputo(1), initial=1, diffusivity=diffusivity, boundary=wall, **data)
    return problem, 1e-7 / (3 * permeability)


@pytest.mark.parametrize(
    ("method", "rel"),
    [
        (ff.AdaptiveSteps(), 1e-8),
        (ff.BDF(4, 200), 1e-9),
        (ff.RadauCQ(3, 20), 1e-9),
        (ff.DiscontinuousGalerkin(2, 20), 1e-9),
        (ff.Alikhanov(200), 1e-5),
        (ff.PetrovGalerkin(200), 1e-5),
    ],
)
def test_a_slow_leak_keeps_its_digits(method, rel):
    assert mean(*vesicle(1e-14), method=method) == pytest.approx(np.exp(-1), rel=rel)


def test_so_it_does_with_a_reaction():
    """The reaction doubles the rate of loss."""
    problem, t = vesicle(1e-14, reaction=lambda u: -3e-7 * u)
    assert mean(problem, t, method=ff.BDF(4, 200)) == pytest.approx(np.exp(-2), rel=1e-7)


def test_so_it_does_with_a_diffusivity_of_u():
    problem, t = vesicle(1e-14, ff.Nonlinear(lambda u: 1e-9 * (1 + u)))
    assert mean(problem, t, method=ff.BDF(4, 200)) == pytest.approx(np.exp(-1), rel=1e-7)


@pytest.mark.parametrize(
    ("permeability", "method"), [(1e-14, ff.SpectralGalerkin(10)), (1e-19, ff.BDF(2, 20))]
)
def test_a_leak_that_is_lost_in_rounding_is_warned_of(permeability, method):
    with pytest.warns(ff.AccuracyWarning, match="Rounding in the stiffness matrix"):
        mean(*vesicle(permeability), method=method)


@pytest.mark.parametrize("method", [ff.AdaptiveSteps(), ff.BDF(4, 200)])
def test_two_pools_exchange_slowly(method):
    """A membrane of one cell has the conductance g, and each pool a volume of 1, to a relative 1e-6."""
    edges = [0, 1, 1 + 1e-6, 2 + 1e-6]
    line = ff.interval(edges, [20, 1, 20], regions=["a", "membrane", "b"], comm=SELF)
    data = {
        "diffusivity": {"a": 1, "membrane": 1e-17, "b": 1},
        "initial": {"a": 1},
        "boundary": ff.Neumann(0),
    }
    found = ff.solve(ff.Problem(line, ff.Caputo(1), **data), 5e10, method=method).observe(ff.Integral("a"))[0]
    assert found == pytest.approx((1 + np.exp(-1)) / 2, rel=2e-6)


def test_slow_decay_with_a_coefficient_in_time():
    data = {"diffusivity": 0.3, "absorption": ff.Separable(lambda t: 1e-7, 1), "boundary": ff.Neumann(0)}
    problem = ff.Problem(ff.unit_square(16, SELF), ff.Caputo(1), initial=1, **data)
    assert mean(problem, 3e7, tol=7e-7) == pytest.approx(np.exp(-3), rel=7e-7)


def test_the_cost_of_a_quiet_solution_does_not_grow_with_the_span_of_time():
    swelling = {"diffusivity": ff.Nonlinear(lambda u: 1 + u), "boundary": ff.Neumann(0)}
    problem = ff.Problem(ff.unit_interval(20, SELF), ff.Caputo(1), initial=lambda x: 2 * x[0], **swelling)
    short, long = (ff.solve(problem, t) for t in (1e2, 1e20))
    assert long.observe(ff.Probe(0))[0] == pytest.approx(1, rel=1e-12)
    assert long.stats.linear_solves <= 1.5 * short.stats.linear_solves
