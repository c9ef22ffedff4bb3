"""A scheme with given steps warns of a state that is far off, and of no other."""

import warnings

import numpy as np
import pytest

import fracfem as ff
from oracles import SELF, sine
from support import run_code

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

UNRESOLVED = "The steps do not resolve the solution"
LINE = ff.unit_interval(100, SELF)
STEPS = 40
DATA = {
    "point mass": {"initial": ff.PointDelta(0.37)},
    "jump at the wall": {"initial": 1},
    "smooth": {"initial": sine},
    "point source": {"source": ff.PointDelta(0.4)},
    "ramp": {"source": ff.Separable(lambda t: t, 1)},
}
METHODS = [
    *(ff.BDF(order, STEPS) for order in (1, 2, 4, 6)),
    ff.L1(STEPS),
    ff.ShiftedGrunwald(STEPS),
    ff.CrankNicolson(STEPS),
    ff.Alikhanov(STEPS),
    ff.PetrovGalerkin(STEPS),
    ff.RadauCQ(2, STEPS),
    ff.DiscontinuousGalerkin(0, STEPS),
]


def error_and_warning(problem, t, end, method):
    """The true error at the worst node, and whether the run warns of that time."""
    exact = ff.solve(problem, t, tol=1e-4).at(t).x.array
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state = next(ff.evolve(problem, [t, end], method=method)).u.x.array
    return abs(state - exact).max() / abs(exact).max(), any(UNRESOLVED in str(w.message) for w in caught)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_state_is_right_or_warned_of_and_not_both(method):
    random, warned = np.random.default_rng(METHODS.index(method)), []
    for name, data in DATA.items():
        for step in (2, 3.5, random.integers(5, 15), STEPS):
            alpha, end = random.choice([0.3, 0.6, 0.9]), random.choice([1e-2, 1])
            problem = ff.Problem(LINE, ff.Caputo(alpha), **data)
            error, has_warned = error_and_warning(problem, end * step / STEPS, end, method)
            assert error > 0.01 if has_warned else error < 0.1, (name, step, alpha, end)
            warned.append(has_warned)
    assert not all(warned)


def test_the_second_step_of_corrected_bdf4_from_a_line_of_mass():
    gamma = ff.CurveDelta([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)], closed=True)
    problem = ff.Problem(ff.unit_square(32, SELF), ff.Caputo(0.5), initial=gamma)
    with pytest.warns(ff.AccuracyWarning, match=f"{UNRESOLVED} at t = 0.001, at step 2 of BDF") as caught:
        ff.solve(problem, [0.001, 0.01], method=ff.BDF(4, 20))
    assert len([each for each in caught if UNRESOLVED in str(each.message)]) == 1
    error, has_warned = error_and_warning(problem, 0.001, 0.01, ff.BDF(4, 200))
    assert error < 1e-3
    assert not has_warned


@pytest.mark.parametrize(
    ("alpha", "data", "t", "method"),
    [
        (1, {"initial": ff.PointDelta(0.3), "velocity": 5, "diffusivity": 0.1}, 0.5, ff.BDF(6, STEPS)),
        (0.5, {"source": ff.Table([0, 0.51], [0, 1], between="previous")}, 0.525, ff.BDF(2, STEPS)),
        (
            0.5,
            {"initial": 1, "reaction": lambda u: -1e3 * u, "boundary": ff.Neumann(0)},
            0.05,
            ff.BDF(3, STEPS),
        ),
        (1, {"initial": ff.PointDelta(0.5)}, 1, ff.CrankNicolson(600, corrected=False)),
        (0.5, {"initial": ff.PointDelta(0.5)}, 0.025, ff.BDF(2, STEPS, starting_weights=True)),
    ],
    ids=["unstable advection", "a later jump", "a stiff reaction", "ringing", "starting weights"],
)
def test_other_causes(alpha, data, t, method):
    error, has_warned = error_and_warning(ff.Problem(LINE, ff.Caputo(alpha), **data), t, 1, method)
    assert error > 0.03
    assert has_warned


def test_a_bounded_symbol_passes_the_corrections_on_to_u():
    problem = ff.Problem(LINE, ff.CaputoFabrizio(0.5), initial=sine)
    error, has_warned = error_and_warning(problem, 0.05, 1, ff.BDF(3, STEPS))
    assert error > 0.1
    assert has_warned


@pytest.mark.filterwarnings("error::fracfem.AccuracyWarning")
def test_a_convergence_study_is_quiet():
    problem = ff.Problem(LINE, ff.Caputo(0.5), initial=ff.PointDelta(0.37))
    study = ff.convergence_study(problem, 1, steps=[2, 4], method=lambda n: ff.BDF(4, n), relative=True)
    assert study.errors[0] > 1


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_rank_warns_alike(ranks):
    code = """
        import warnings
        import fracfem as ff
        problem = ff.Problem(ff.unit_interval(100), ff.Caputo(0.5), initial=ff.PointDelta(0.37))
        for method in (ff.BDF(4, 20), ff.DiscontinuousGalerkin(0, 20)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                ff.solve(problem, [0.1, 1], method=method)
            said = problem.domain.comm.allgather([str(each.message) for each in caught])
            assert said == said[:1] * len(said) and "at step 2" in said[0][0], said
    """
    run_code(ranks, code)
