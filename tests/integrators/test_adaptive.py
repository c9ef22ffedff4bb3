"""The default method on problems that Krylov cannot take."""

import warnings
from math import gamma

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, special

import fracfem as ff
from fracfem.integrators.adaptive.trajectory import KeptSteps
from oracles import GAMMA, SELF, Modes, distance, inverse_laplace, ml, sine, sine_eigenvalue

pytestmark = pytest.mark.slow

INTERVAL, BOX, ADAPTIVE = ff.unit_interval(10, SELF), ff.unit_interval(1, SELF), ff.AdaptiveSteps()
TOLERANCES = [1e-4, 1e-6, 1e-8, 1e-10]


def stirred(order, **data):
    """A closed box with uniform data: an ordinary fractional equation."""
    return ff.Problem(BOX, ff.Caputo(order), boundary=ff.Neumann(0), **data)


def mean(problem, times, **options):
    return ff.solve(problem, times, **options).observe(ff.Average())


def number(value, domain=BOX):
    """A Constant, so that one compiled form serves every value."""
    return fem.Constant(domain.mesh, float(value))


def twins(factor):
    """One problem, with its source written in a general and in a separable form."""
    sources = (lambda x, t: factor(t) * sine(x), ff.Separable(factor, sine))
    return [ff.Problem(INTERVAL, ff.Caputo(0.6), initial=ff.PointDelta(0.3), source=f) for f in sources]


@pytest.mark.parametrize(
    "factor",
    [
        np.cos,
        np.sqrt,
        lambda t: t**-0.2,
        lambda t: t**-0.8,
        lambda t: 10.0 * (t < 1 / 3),
        lambda t: abs(t - 0.29),
    ],
)
def test_a_general_source_meets_the_tolerance_at_every_time(factor):
    general, separable = twins(factor)
    times = [0, 1e-4, 0.3, 1]
    solution, reference = ff.solve(general, times), ff.solve(separable, times, tol=1e-11)
    assert solution.stats.method == "AdaptiveSteps()"
    assert (
        max(distance(solution.at(t), reference.at(t)) for t in times) < solution.stats.error_estimate <= 1e-8
    )


def test_many_times_stream():
    general, separable = twins(np.cos)
    times = np.linspace(0.2, 1, 100)
    observed = [snapshot.observe(ff.Integral()) for snapshot in ff.evolve(general, times, tol=1e-6)]
    assert observed == pytest.approx(ff.solve(separable, times).observe(ff.Integral()), rel=1e-6)


def mass_after(start, end):
    return (np.sqrt(1 - start) - np.sqrt(1 - end)) * 2 / np.sqrt(np.pi)


@pytest.mark.parametrize("ends", [(0.3, 0.35), (0.3, 0.3 + 1e-6), (0, 0.002)])
def test_a_separable_pulse_is_resolved(ends):
    dosed = stirred(0.5, source=ff.Separable(lambda t: ends[0] < t < ends[1], 1, ends))
    assert mean(dosed, 1, method=ADAPTIVE) == pytest.approx(mass_after(*ends), rel=1e-8, abs=0)


def test_a_general_pulse_is_not_stepped_over():
    dosed = stirred(0.5, source=lambda x, t: 1.0 * (0.3 < t < 0.3006))
    assert mean(dosed, 1) == pytest.approx(mass_after(0.3, 0.3006), rel=1e-8, abs=0)


@pytest.mark.parametrize("as_source", [lambda g: ff.Separable(g, 1), lambda g: lambda x, t: g(t)])
def test_a_smooth_pulse_is_not_stepped_over(as_source):
    dosed = stirred(1, initial=1, source=as_source(lambda t: np.exp(-(((t - 0.613) / 4e-4) ** 2))))
    assert mean(dosed, 1, method=ADAPTIVE) == pytest.approx(1 + 4e-4 * np.sqrt(np.pi), rel=1e-8)


@pytest.mark.parametrize("kind", [ff.Dirichlet, ff.Neumann, lambda value: ff.Robin(2, value)])
def test_a_pulse_on_a_wall_is_watched_there(kind):
    def pulse(t):
        return 1.0 * (0.501 < t < 0.506)

    def wall(value):
        return ff.Problem(INTERVAL, ff.Caputo(0.5), boundary=kind(value))

    expected = mean(wall(ff.Separable(pulse, lambda x: 1.0 * (x[0] < 1e-9))), 1)
    assert mean(wall(lambda x, t: (x[0] < 1e-9) * pulse(t)), 1, tol=1e-6) == pytest.approx(expected, rel=1e-6)


def test_a_pulse_in_a_coefficient_and_in_one_cell_of_many():
    absorbed = stirred(1, initial=1, absorption=lambda x, t: 100.0 * (0.7 < t < 0.701))
    assert mean(absorbed, 1) == pytest.approx(np.exp(-0.1), rel=1e-8)
    problem = ff.Problem(
        ff.unit_interval(1000, SELF),
        ff.Caputo(0.5),
        source=lambda x, t: 1e3 * (x[0] > 0.123) * (x[0] < 0.124) * (0.4 < t < 0.402),
        boundary=ff.Neumann(0),
    )
    assert mean(problem, 1, tol=1e-5) == pytest.approx(mass_after(0.4, 0.402), rel=1e-5)


@pytest.mark.parametrize(("start", "end", "tol"), [(0.01, 3000, 1e-8), (1e-30, 1e6, 1e-3), (1e-9, 21, 1e-8)])
def test_logistic_growth_is_not_damped(start, end, tol):
    problem = stirred(1, initial=start, reaction=lambda u: u * (1 - u))
    assert mean(problem, end, tol=tol) == pytest.approx(special.expit(end + special.logit(start)), rel=tol)


@pytest.mark.parametrize("offset", [1e-3, 1e-9, -1e-9])
def test_a_state_beside_an_unstable_one_leaves_it_on_its_side(offset):
    problem = stirred(1, initial=0.5 + offset, reaction=lambda u: 100 * (u - 0.5) * (4 - (u - 0.5) ** 2))
    assert mean(problem, 100, tol=1e-3) == pytest.approx(0.5 + 2 * np.sign(offset), rel=1e-3)


def test_a_population_that_is_washed_out_does_not_hold_the_steps_back():
    """It grows at every point, but is carried out of the domain faster."""
    data = {"initial": 0.1, "diffusivity": 0.02, "velocity": 1, "boundary": {"left": ff.Dirichlet(0)}}
    problem = ff.Problem(
        ff.unit_interval(30, SELF), ff.Caputo(0.3), reaction=lambda u: 10 * u * (1 - u), **data
    )
    assert ff.solve(problem, 1e3, tol=1e-4).stats.linear_solves < 1000


def test_the_kinks_of_a_table_inside_a_function_are_found():
    rows = np.linspace(0, 8, 21), 1 + 0.1 * np.random.default_rng(0).standard_normal(21)
    solution = ff.solve(stirred(0.6, absorption=1, source=lambda x, t: np.interp(t, *rows)), [4, 8])
    expected = mean(stirred(0.6, absorption=1, source=ff.Table(*rows)), [4, 8], tol=1e-11)
    assert solution.observe(ff.Average()) == pytest.approx(expected, rel=1e-8)
    assert solution.stats.linear_solves < 400


def test_allen_cahn_separates():
    """The value is that of GradedL1(400, grading=5)."""
    problem = ff.Problem(
        ff.unit_interval(40, SELF),
        ff.Caputo(0.6),
        initial=lambda x: 0.05 * sine(x),
        reaction=lambda u: 1e4 * (u - u**3),
    )
    assert ff.solve(problem, 1, tol=1e-6).observe(ff.Probe(0.5)) == pytest.approx(0.9999786, rel=2e-6)


@pytest.mark.parametrize("half", [5.8e-4, 1e-8])
@pytest.mark.parametrize("power", [1, 2])
def test_a_saturating_uptake_stops_at_zero(half, power):
    """With power 1, `u + K ln u = 1 − t`. With power 2, `u − K²/u = 1 − K² − t`."""
    constant = number(half**power)
    problem = stirred(1, initial=1, reaction=lambda u: -(u**power) / (u**power + constant))
    assert mean(problem, 10, tol=1e-4) == pytest.approx(0 if power == 1 else half**2 / 9, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize(("alpha", "absorption", "end"), [(1.99, 10, 60), (1.999, 1e4, 3)])
def test_a_wave_keeps_ringing(alpha, absorption, end):
    problem = stirred(alpha, absorption=absorption, source=ff.Separable(lambda t: absorption, 1))
    assert mean(problem, end, tol=1e-6) == pytest.approx(1 - ml(-absorption * end**alpha, alpha), rel=1e-6)


def diethelm(alpha):
    """The test equation of Diethelm, Ford and Freed, as given in cardange/tsfcoll."""

    def source(t):
        powers = 40320 * t ** (8 - alpha) / gamma(9 - alpha) + 2.25 * gamma(1 + alpha)
        powers -= 3 * t ** (4 - alpha / 2) * gamma(5 + alpha / 2) / gamma(5 - alpha / 2)
        return powers + (1.5 * t ** (alpha / 2) - t**4) ** 3

    problem = stirred(alpha, source=ff.Separable(source, 1), reaction=lambda u: -(abs(u) ** 1.5))
    return problem, 1, lambda t: t**8 - 3 * t ** (4 + alpha / 2) + 2.25 * t**alpha


def manufactured(alpha, start, powers, absorption, end):
    """`y = start + Σ (t − shift)₊^power`, with the reaction `0.8 y (1 − y²)`."""

    def exact(t):
        return start + sum(np.maximum(t - shift, 0) ** power for shift, power in powers)

    def source(t):
        active = [(t - shift, power) for shift, power in powers if t > shift]
        derivative = sum(gamma(1 + p) / gamma(1 + p - alpha) * age ** (p - alpha) for age, p in active)
        return derivative + absorption * exact(t) - 0.8 * exact(t) * (1 - exact(t) ** 2)

    data = {"initial": start, "absorption": absorption, "reaction": lambda u: 0.8 * u * (1 - u * u)}
    return stirred(alpha, source=ff.Separable(source, 1), **data), end, exact


KNOWN = {
    "Diethelm 0.3": diethelm(0.3),
    "Diethelm 1.5": diethelm(1.5),
    "six powers": manufactured(0.3, 2, [(0, p) for p in (0.3, 0.6, 0.9, 1.2, 1.5, 2.3)], 3, 8),
    "late kink 0.4": manufactured(0.4, 1, [(0, 0.5), (0.72, 0.9)], 1, 1),
    "late kink 0.8": manufactured(0.8, 1, [(0, 0.5), (0.72, 0.9)], 1, 1),
}


@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize("name", KNOWN)
def test_equations_with_known_answers(name, tol):
    problem, end, exact = KNOWN[name]
    times = end * np.array([0.01, 0.3, 0.75, 1])
    assert mean(problem, times, tol=tol) == pytest.approx(exact(times), rel=tol, abs=0)


@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize(("alpha", "value"), [(0.5, 0.2517146572), (0.3, 0.2866711402)])
def test_a_value_from_two_other_methods(alpha, value, tol):
    problem = ff.Problem(
        ff.unit_interval(32, SELF),
        ff.Caputo(alpha),
        initial=sine,
        diffusivity=0.3,
        reaction=lambda u: u - u**3,
    )
    solution = ff.solve(problem, 1, tol=tol, space=ff.Galerkin(projection="interpolate"))
    assert solution.observe(ff.Probe(0.5)) == pytest.approx(value, abs=tol * value + 5e-11)  # Ten digits.


@pytest.mark.parametrize(
    ("derivative", "symbol"),
    [
        (ff.Caputo(1) + 0.5 * ff.Caputo(0.4), lambda z: z + 0.5 * z**0.4),
        (ff.Caputo(0.6, tempering=20) + ff.Caputo(0.1), lambda z: (z + 20) ** 0.6 - 20**0.6 + z**0.1),
        (ff.Caputo(1.5) + ff.Caputo(0.5), lambda z: z**1.5 + z**0.5),
        (ff.DistributedOrder(lambda a: 1), None),
    ],
)
def test_every_derivative(derivative, symbol):
    problem = ff.Problem(INTERVAL, derivative, initial=sine, diffusivity=0.3)
    options, times = {"space": ff.Galerkin(projection="interpolate")}, [1e-3, 2]
    expected = ff.solve(problem, times, tol=1e-11, **options).observe(ff.Probe(0.5))
    if symbol:
        value = 0.3 * sine_eigenvalue(10)
        expected = [inverse_laplace(lambda z: symbol(z) / (z * (symbol(z) + value)), t) for t in times]
    solution = ff.solve(problem, times, method=ADAPTIVE, **options)
    assert solution.observe(ff.Probe(0.5)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"reaction": lambda u: 10 * u * (1 - u)},
        {"reaction": lambda u: 1e4 * (u - u**3), "diffusivity": 100, "boundary": None},
        {"diffusivity": ff.Separable(lambda t: 0.1 / (1 + 5 * t), 1)},
    ],
    ids=["Fisher-KPP", "Allen-Cahn", "a(t)"],
)
def test_eight_digits_take_about_a_thousand_solves(change):
    data = {"initial": lambda x: x[0] < 0.3, "diffusivity": 0.1, "boundary": ff.Neumann(0)} | change
    solution = ff.solve(ff.Problem(ff.unit_interval(200, SELF), ff.Caputo(0.6), **data), [0.01, 0.1, 1])
    assert solution.stats.linear_solves <= 1500
    assert solution.stats.factorisations <= 30


def test_any_time_is_served_to_the_tolerance():
    problem = ff.Problem(ff.unit_square(8, SELF), ff.Caputo(0.9), initial=GAMMA)
    modes, solution = Modes(problem), ff.solve(problem, [0.01, 1], method=ADAPTIVE)
    for t in (0, 1e-7, 0.0123, 0.05, 0.5):
        assert modes.error(solution.at(t), modes.decay(t)) < 1e-8


@pytest.fixture
def no_kept_steps(monkeypatch):
    """As on a large mesh, where a time between the outputs takes another run."""
    monkeypatch.setattr(KeptSteps, "offer", lambda *arguments: None)


def test_another_run_is_refused_once_the_problem_has_changed(no_kept_steps):
    rate = 1
    ageing = ff.Separable(lambda t: rate, 1)
    solution = ff.solve(stirred(0.5, initial=1, absorption=ageing), 1, tol=1e-6)
    rate = 2
    assert solution.at(1).x.array == pytest.approx(float(ml(-1, 0.5)), rel=1e-6)
    with pytest.raises(ValueError, match="absorption now gives other values"):
        solution.at(0.5)


def test_another_run_takes_a_constant_as_it_was(no_kept_steps):
    rate = number(1)
    solution = ff.solve(stirred(0.5, initial=1, reaction=lambda u: -rate * u), 1, tol=1e-6)
    rate.value = 2
    assert solution.at(0.5).x.array == pytest.approx(float(ml(-(0.5**0.5), 0.5)), rel=1e-6)
    assert rate.value == 2


def test_mass_is_conserved_for_ever():
    ageing = ff.Separable(lambda t: 1 + 1 / (1 + t), 1)
    problem = ff.Problem(
        ff.unit_square(8, SELF), ff.Caputo(1), initial=GAMMA, diffusivity=ageing, boundary=ff.Neumann()
    )
    assert mean(problem, [1e-3, 1, 1e8], tol=1e-4) == pytest.approx(2, rel=1e-11)


def test_a_huge_robin_coefficient_is_a_dirichlet_condition():
    def slab(boundary):
        return ff.Problem(ff.unit_interval(100, SELF), ff.Caputo(0.5), initial=1, boundary=boundary)

    rising = ff.Separable(lambda t: 1 + t, 1)
    expected = mean(slab(ff.Dirichlet(rising)), [0.01, 1])
    assert mean(slab(ff.Robin(1e20, rising)), [0.01, 1], method=ADAPTIVE) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("reaction", "time"),
    [(lambda u: u * u, 1.0), (lambda u: ufl.exp(u), integrate.quad(lambda u: np.exp(-u), 1, np.inf)[0])],
)
def test_blow_up_is_reported_with_its_time(reaction, time):
    with pytest.raises(ff.SolverError, match="blows up at t = ") as raised:
        mean(stirred(1, initial=1, reaction=reaction), 2, tol=1e-5)
    assert float(str(raised.value).split("t = ")[1].split(",")[0]) == pytest.approx(time, rel=1e-5)


def test_a_solution_that_leaves_the_reactions_domain_says_where():
    with pytest.raises(ff.SolverError, match=r"past t = 0\.61\d*, by any step: the reaction"):
        mean(stirred(1, initial=1, source=-1, reaction=lambda u: -ufl.sqrt(u)), 2, tol=1e-4)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(ff.AccuracyWarning, match="tol = 1e-17 was not met"):
        mean(stirred(1, initial=0.01, reaction=lambda u: u * (1 - u)), 3, tol=1e-17)
    sealed = ff.Problem(ff.unit_interval(100, SELF), ff.Caputo(1), initial=1, boundary=ff.Robin(1e-10))
    assert mean(sealed, 1e10, method=ADAPTIVE)[0] == pytest.approx(
        np.exp(-2), rel=1e-8
    )  # Rounding in K is no limit.


def test_a_stream_warns_before_it_yields():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ff.AccuracyWarning):
            next(ff.evolve(stirred(1, initial=0.01, reaction=lambda u: u * (1 - u)), [1, 2], tol=1e-17))
