"""What a fit counts, and the two rough models that save its solves."""

import numpy as np
import pytest
from slab_series import NOISE, TIMES, fit, mass, slab, told

import fracfem as ff
from fracfem.algebra.linear import ShiftedSolver
from fracfem.fitting import two_level
from fracfem.fitting.measurements import Measurements
from fracfem.fitting.predictors import Accuracy, Predictor, Purpose
from fracfem.fitting.problem_family import Family
from fracfem.fitting.settings import Settings
from oracles import GAMMA, SELF
from support import run_code

pytestmark = pytest.mark.slow
LAYERS = ff.interval([0, 0.5, 1], 100, regions=["a", "b"], comm=SELF)
PULSE = ff.Table([0, 0.5], [1, 0], "previous")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vary": ["diffusivity", "absorption"]},
        {"method": ff.BDF(2, 30)},
        {"space": None, "space_tol": 1e-5},
    ],
)
def test_every_solve_is_counted(options, monkeypatch):
    calls = []
    solve = ShiftedSolver.solve
    monkeypatch.setattr(ShiftedSolver, "solve", lambda *a, **k: calls.append(None) or solve(*a, **k))
    result, _ = told(lambda: fit(slab(), mass(TIMES, 0.1, 0.5) + NOISE[0], **options))
    assert result.stats.linear_solves == len(calls)


UNLIKE = {
    "dispersion": lambda p: slab(
        LAYERS, initial=0, diffusivity=0.02 * p, velocity=1, boundary={"left": ff.Robin(1, PULSE)}
    ),
    "one region": lambda p: slab(
        LAYERS, 0.6, diffusivity={"a": p, "b": 0.1}, boundary={"left": ff.Dirichlet(3)}
    ),
    "one capacity": lambda p: slab(LAYERS, 0.8, diffusivity=0.2, capacity={"a": p, "b": 2}),
    "wave": lambda p: slab(LAYERS, 1.4, diffusivity=0.2, initial_rate=2, boundary=ff.Robin(p)),
}


@pytest.mark.parametrize("case", UNLIKE)
def test_bases_serve_a_stiffness_whose_parts_change_by_unlike_factors(case):
    quantities = [ff.Probe(0.7), ff.Flux("left")]
    settings = Settings(None, None, 1e-8, None)
    measured = Measurements.of(quantities, TIMES, np.ones((2, 15)), None)
    predict = Predictor(Family(UNLIKE[case], {"p": 1}, {}), measured.curves, settings)
    predict.accuracy = Accuracy(1e-5, is_exact=False)
    predict({"p": 1}, Purpose.STEP)
    predict({"p": 1.0001}, Purpose.DIFFERENCE)
    before = settings.linear_solves
    found = predict({"p": 1.8}, Purpose.STEP)
    solution = ff.solve(UNLIKE[case](1.8), TIMES)
    assert np.array(found) == pytest.approx(
        np.array([solution.observe(each) for each in quantities]), abs=3e-4
    )
    assert settings.linear_solves == before
    predict({"p": 5}, Purpose.STEP)
    assert settings.linear_solves > before


@pytest.mark.parametrize(
    ("order", "data", "most"),
    [
        (0.5, {"initial": GAMMA}, 3),
        (1, {"initial": 1}, 1.5),
        (
            0.8,
            {"initial": 0, "source": ff.PointDelta((0.3, 0.3)), "boundary": {"left": ff.Dirichlet(PULSE)}},
            np.inf,
        ),
    ],
)
def test_two_levels_do_not_hide_the_error_in_space(order, data, most, monkeypatch):
    """At a point source they overrate it, which only costs the full check."""
    monkeypatch.setattr(two_level, "_LEAST_UNKNOWNS", 0)
    problem = slab(ff.unit_square(30, SELF), order, **data)
    times = np.geomspace(1e-3, 0.4, 12)
    first, second = (ff.solve(problem, times, space=ff.Galerkin(degree)) for degree in (1, 2))
    rough = two_level.two_level_solution(Settings(ff.Galerkin(2), None, 1e-5, None).job(problem, times))
    for quantity in (ff.Probe((0.5, 0.5)), ff.Integral(), ff.Flux("left")):
        error, estimate = (
            np.linalg.norm(each.observe(quantity) - first.observe(quantity)) for each in (second, rough)
        )
        assert error / 2 < estimate < most * error


CHECK = """
    import numpy as np, pytest
    import fracfem as ff
    from fracfem.fitting import two_level

    times, mass = np.geomspace(1e-3, 1, 12), ff.Integral()
    problem = ff.Problem(ff.unit_square(24), ff.Caputo(0.5), initial=1)
    data = ff.solve(problem, times, space=ff.Galerkin(2)).observe(mass)

    def check(sigma, least_unknowns):
        two_level._LEAST_UNKNOWNS = least_unknowns
        noisy = data + np.random.default_rng(0).normal(0, sigma, 12)
        result = ff.fit(problem, times, noisy, observe=mass, vary=["diffusivity"], sigma=sigma)
        return result.to_dict()["warnings"]

    with pytest.warns(ff.AccuracyWarning, match="mesh is too coarse for these data"):
        assert check(1e-4, 0) == check(1e-4, np.inf)
    assert check(0.03, 0) == []
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_rough_check_of_a_mesh_gives_the_warning_of_the_full_one(ranks):
    run_code(ranks, CHECK)
