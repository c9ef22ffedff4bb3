import numpy as np
import pytest

import fracfem as ff
from oracles import GAMMA, SELF, Modes, distance, ml, power_response, sine, sine_eigenvalue

DOMAINS = [ff.unit_interval(120, SELF), ff.unit_square(16, SELF), ff.unit_cube(6, SELF)]


def random_case(seed):
    """A problem with one datum, and the exact amplitudes of its modes as a function of time."""
    random = np.random.default_rng(seed)
    alpha = random.choice([0.05, 1, *random.uniform(0.05, 1, 4)])
    domain = DOMAINS[seed % 3]
    dim, last = domain.mesh.topology.dim, 10 ** random.uniform(-2, 2)
    data = [
        ff.PointDelta(random.uniform(0.1, 0.9, dim)),
        ff.CurveDelta(random.uniform(0.1, 0.9, (3, dim))),
        lambda x: x[0] < 0.37,
        lambda x: x[0] * np.sin(7 * x[0]),
    ]
    datum, switch, power = (
        data[random.integers(4)],
        last * 10 ** random.uniform(-4, 0),
        random.uniform(-0.5, 0),
    )
    kind, factor, response = [
        ("initial", None, None),
        ("initial", None, None),
        ("source", None, lambda values, t: power_response(values, t, alpha)),
        ("source", lambda t: t**power, lambda values, t: power_response(values, t, alpha, power)),
        (
            "source",
            lambda t: 1 + 2 * (t > switch),
            lambda values, t: (
                power_response(values, t, alpha) + 2 * power_response(values, t - switch, alpha)
            ),
        ),
    ][seed % 5]
    boundary = [None, ff.Neumann(), ff.Robin(3.0)][random.integers(3)]
    datum = ff.Separable(factor, datum) if factor else datum
    problem = ff.Problem(domain, ff.Caputo(alpha), boundary=boundary, **{kind: datum})
    space = [ff.Galerkin(), ff.LumpedMass(), ff.FiniteVolume()][random.integers(3)]
    modes = Modes(problem, space)
    exact = (lambda t: modes.loads[0] * response(modes.values, t)) if response else modes.decay
    return problem, space, last * np.geomspace(1e-6, 1, 7), 10.0 ** -random.integers(4, 11), modes, exact


@pytest.mark.parametrize("seed", range(90))
@pytest.mark.slow
def test_the_true_error_is_below_tol(seed):
    problem, space, times, tol, modes, exact = random_case(seed)
    solution = ff.solve(problem, times, space=space, tol=tol)
    rounding = 1e-14 * np.linalg.norm(modes.initial)
    assert max(modes.error(solution.at(t), exact(t), rounding / tol) for t in times) < tol
    assert solution.stats.error_estimate <= tol
    assert solution.stats.linear_solves <= 150


def test_delta_gamma_takes_at_most_20_solves():
    problem = ff.Problem(ff.unit_square(128, SELF), ff.Caputo(0.5), initial=GAMMA)
    solution = ff.solve(problem, [0.001, 0.01, 0.1])
    assert solution.stats.method == "Krylov()"
    assert solution.stats.linear_solves + solution.stats.mass_solves <= 20
    assert distance(solution.at(0.1), ff.solve(problem, 0.1, method=ff.BDF(5, 200)).at(0.1)) < 1e-8


def test_a_rough_datum_does_not_make_a_short_run_look_long():
    """Its first vector decays fast. A solve for the slowest mode would take a shift of its own."""
    problem = ff.Problem(ff.unit_cube(16, SELF), ff.Caputo(0.5), initial=ff.PointDelta([0.5] * 3))
    stats = ff.solve(problem, [0.001, 0.01, 0.5]).stats
    assert stats.linear_solves == stats.history_vectors
    assert stats.factorisations == 1


def test_several_sources_that_nearly_cancel_the_initial_data():
    sources = [ff.PointDelta((0.3, 0.4), -30), ff.Separable(lambda t: t, lambda x: x[1] > 0.5)]
    problem = ff.Problem(DOMAINS[1], ff.Caputo(0.7), initial=ff.PointDelta((0.3, 0.4)), source=sources)
    modes, times = Modes(problem), np.geomspace(1e-4, 1, 40)
    solution = ff.solve(problem, times, tol=1e-9)
    for t in times:
        forced = sum(load * power_response(modes.values, t, 0.7, p) for p, load in enumerate(modes.loads))
        assert modes.error(solution.at(t), modes.decay(t) + forced) < 1e-9


def test_any_time_is_served_without_a_solve_and_an_unwatched_one_warns():
    problem = ff.Problem(DOMAINS[1], ff.Caputo(0.9), initial=GAMMA)
    modes, solution = Modes(problem), ff.solve(problem, [0.01, 1])
    for t in (0, 0.0123, 0.5):
        assert modes.error(solution.at(t), modes.decay(t)) < 1e-8
    with pytest.warns(ff.AccuracyWarning, match="Add this time"):
        solution.at(1e-5)


def test_zero_data_and_early_breakdown():
    nothing = ff.solve(ff.Problem(DOMAINS[0], ff.Caputo(0.5)), [0, 1])
    assert not nothing.at(1).x.array.any()
    assert nothing.stats.linear_solves == 0
    times = np.array([0.01, 1])
    mode = ff.solve(
        ff.Problem(DOMAINS[0], ff.Caputo(0.5), initial=sine), times, space=ff.Galerkin(1, "interpolate")
    )
    assert mode.observe(ff.Probe(0.5)) == pytest.approx(
        ml(-sine_eigenvalue(120) * times**0.5, 0.5), rel=1e-10
    )
    assert mode.stats.linear_solves <= 2
    one_unknown = ff.solve(
        ff.Problem(ff.unit_interval(2, SELF), ff.Caputo(1), initial=ff.PointDelta(0.5)), 0.1
    )
    assert one_unknown.observe(ff.Probe(0.5)) == pytest.approx(3 * np.exp(-1.2))


def test_mass_is_conserved_for_ever():
    problem = ff.Problem(DOMAINS[1], ff.Caputo(0.9), initial=GAMMA, boundary=ff.Neumann())
    assert ff.solve(problem, [0, 1e-3, 1, 1e12]).observe(ff.Integral()) == pytest.approx(2, rel=1e-13)


def test_the_heat_equation_keeps_its_digits_as_it_decays():
    problem = ff.Problem(DOMAINS[1], ff.Caputo(1), initial=GAMMA)
    modes = Modes(problem)
    assert modes.error(ff.solve(problem, 2).at(2), modes.decay(2)) < 1e-8


@pytest.mark.parametrize("method", [None, ff.BDF(3, 50), ff.GradedL1(30), ff.PetrovGalerkin(30)], ids=repr)
@pytest.mark.filterwarnings("ignore:PetrovGalerkin cannot resolve")
def test_si_units_give_the_scaled_answer(method):
    length, diffusivity, alpha, unit = 1e-6, 1e-12, 0.6, ff.unit_cube(5, SELF)
    small = ff.unit_cube(5, SELF).mesh
    small.geometry.x[:] *= length
    day = 86400.0
    mass = ff.PointDelta(np.full(3, 0.43 * length), length**3)
    physical = ff.Problem(ff.Domain(small), ff.Caputo(alpha), initial=mass, diffusivity=diffusivity)
    scaled = ff.Problem(unit, ff.Caputo(alpha), initial=ff.PointDelta([0.43] * 3), diffusivity=day**alpha)
    expected = ff.solve(scaled, [1, 3], method=method).at(3)
    assert distance(ff.solve(physical, [day, 3 * day], method=method).at(3 * day), expected) < 1e-8


def test_an_unreachable_tolerance_warns_with_the_error_reached():
    problem = ff.Problem(DOMAINS[1], ff.Caputo(0.5), initial=GAMMA)
    with pytest.warns(ff.AccuracyWarning, match=r"tol = 1e-17 was not met.*e-1[345]"):
        ff.solve(problem, 0.1, tol=1e-17)
    with pytest.warns(ff.AccuracyWarning, match="was not met"):
        ff.solve(problem, 0.1, petsc_options={"pc_type": "jacobi", "ksp_rtol": 1e-3})
