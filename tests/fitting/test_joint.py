"""Several problems, weights and replicates, against `curve_fit` on the sine series."""

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import curve_fit
from slab_series import MASS, NOISE, SLAB, TIMES, centre, fit, mass, slab

import fracfem as ff
from oracles import SELF, ml
from support import run_code

THICK = ff.interval([0, 2], 80, comm=SELF)
LATER = np.linspace(0.5, 9, 15)
CURVE = mass(TIMES, 0.1)


def assert_matches(result, values, covariance):
    errors = np.sqrt(np.diag(covariance))
    assert list(result.values.values()) == pytest.approx(values, abs=2e-3 * errors.min(), rel=1e-4)
    assert list(result.stderr.values()) == pytest.approx(errors, rel=1e-3)
    assert result.correlation == pytest.approx(covariance / np.outer(errors, errors), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("spread", ["weights", "sigma"])
def test_a_joint_weighted_fit_matches_scipy(spread):
    def build(D, k):
        return [slab(diffusivity=D), slab(THICK, diffusivity=D, absorption=k)]

    def series(_, D, k, amplitude):
        return amplitude * np.r_[mass(TIMES, D), mass(LATER, D, k, 2), centre(LATER, D, k, 2)]

    sigma = 0.003 * np.r_[np.linspace(1, 3, 15), np.full(15, 5), np.full(15, 2)]
    data = series(None, 0.1, 0.2, 3) + sigma / 0.003 * NOISE[:3].ravel()
    given = sigma if spread == "sigma" else 7 / sigma**2
    result = fit(
        build,
        [data[:15], {"mass": data[15:30], "centre": data[30:]}],
        [TIMES, LATER],
        observe=[MASS, {"mass": MASS, "centre": ff.Probe(1)}],
        vary={"D": 1, "k": 1, "amplitude": 1},
        **{spread: [given[:15], {"mass": given[15], "centre": given[30]}]},
    )
    values, covariance = curve_fit(series, None, data, [0.1, 0.2, 3], sigma, absolute_sigma=spread == "sigma")
    assert_matches(result, values, covariance)
    assert [problem.domain for problem in result.problem] == [SLAB, THICK]
    assert np.concatenate(result.fitted) == pytest.approx(series(None, *values), abs=1e-4)
    assert np.concatenate(result.residuals) == pytest.approx(data - np.concatenate(result.fitted))
    assert result.stats.chi_square == pytest.approx(
        np.sum((data - series(None, *values)) ** 2 * (given if spread == "weights" else sigma**-2)), rel=1e-3
    )

    steps = np.diag(1e-6 * values)
    gradient = np.array([series(None, *values + s) - series(None, *values - s) for s in steps]).T / (
        2e-6 * values
    )
    quantile = 1.959964 if spread == "sigma" else 2.018082  # Student's, for 42 degrees of freedom.
    width = quantile * np.sqrt(np.diag(gradient @ covariance @ gradient.T))
    (low, high), (lows, highs) = result.band([TIMES, LATER])
    thin, thick = result.predict([TIMES, LATER])
    assert np.r_[
        high - thin, highs["mass"] - thick["mass"], highs["centre"] - thick["centre"]
    ] == pytest.approx(width, rel=2e-3)
    assert np.r_[thin - low, thick["mass"] - lows["mass"]] == pytest.approx(width[:30], rel=2e-3)


def test_a_list_of_problems_shares_its_names_and_its_times():
    data = [CURVE + NOISE[0], mass(TIMES, 0.1, length=2) + NOISE[1]]
    result = fit([slab(), slab(THICK)], data, observe=[MASS, MASS])
    assert_matches(
        result, *curve_fit(lambda t, D: np.r_[mass(t, D), mass(t, D, 0, 2)], TIMES, np.ravel(data), [0.1])
    )
    assert result.stats.linear_solves < 70
    assert [each.shape for each in result.predict([1, 2, 3])] == [(3,), (3,)]


def test_a_list_of_one_is_joint_and_a_lone_problem_is_not():
    joint = fit([slab()], [CURVE + NOISE[0]], observe=[MASS])
    lone = fit(slab(), [CURVE + NOISE[0]], observe=[MASS])
    assert joint.values == pytest.approx(lone.values)
    assert [type(each) for each in (joint.problem, joint.fitted, joint.predict(1), joint.band(1))] == [
        list
    ] * 4
    assert (lone.fitted.shape, lone.predict(1).shape) == ((15,), (1, 1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"problem": [slab(), slab(diffusivity=2)]}, "starts differ: 1, 2.*function"),
        ({"problem": [slab(), slab(diffusivity=lambda x: 1 + x[0])]}, "value in one and a factor.*function"),
        ({"problem": [slab(), None]}, "a list of them"),
        ({"problem": []}, "a list of them"),
        ({"problem": lambda diffusivity=1: [slab(), None]}, "function given as problem returns"),
        ({"data": CURVE}, "data must hold one entry for each of the 2 problems, not 15"),
        ({"data": [CURVE, CURVE[1:]]}, "For problem 2 of the list: data must have one value for each time"),
        ({"observe": [MASS] * 3}, "observe must hold one entry for each"),
        ({"observe": {"a": MASS, "b": MASS}}, "not a dict"),
        ({"sigma": [0.1, None]}, "all problems, or for none"),
        ({"sigma": 0.1, "weights": 1}, "sigma or weights, not both"),
        ({"weights": [1, -1]}, "weights must be ≥ 0"),
        ({"weights": 0}, "too few"),
        ({"times": [TIMES, 0 * TIMES]}, "Problem 2 of the list has no data after t = 0"),
        ({"problem": slab(), "data": CURVE + NOISE}, "Replicates go in columns"),
        ({"problem": slab(), "data": np.c_[TIMES, CURVE]}, "column of data holds the times"),
    ],
)
def test_refused(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fit(**{"problem": [slab(), slab()], "data": [CURVE, CURVE]} | change)


def test_a_weight_of_zero_takes_a_point_out():
    data = CURVE + NOISE[0] + 9 * (np.arange(15) == 4)
    result = fit(slab(), data, weights=np.arange(15) != 4)
    assert_matches(result, *curve_fit(mass, np.delete(TIMES, 4), np.delete(data, 4), [0.1]))
    assert (result.stats.degrees_of_freedom, len(result.fitted)) == (13, 15)


REPLICATES = pd.DataFrame((CURVE + NOISE[:3]).T, columns=["a", "b", "c"])
BY_REPLICATE = np.array([0.002, 0.004, 0.008])
BY_TIME = np.linspace(0.003, 0.006, 15)


@pytest.mark.parametrize(
    ("sigma", "expanded"),
    [
        (None, None),
        (BY_REPLICATE, np.repeat(BY_REPLICATE, 15)),
        (pd.Series(BY_REPLICATE, ["a", "b", "c"])[::-1], np.repeat(BY_REPLICATE, 15)),
        (BY_TIME, np.tile(BY_TIME, 3)),
        (np.outer(BY_TIME, [1, 2, 3]), np.outer([1, 2, 3], BY_TIME).ravel()),
    ],
)
def test_replicates_stand_in_columns(sigma, expanded):
    result = fit(slab(), REPLICATES, sigma=sigma)
    flat = REPLICATES.to_numpy().T.ravel()
    assert_matches(result, *curve_fit(mass, np.tile(TIMES, 3), flat, [0.1], expanded, sigma is not None))
    assert result.fitted + result.residuals == pytest.approx(flat)
    assert result.predict([1, 2]).shape == (2,)


@pytest.mark.parametrize(("table", "column"), [(np.array, np.array), (pd.DataFrame, pd.Series)])
def test_with_as_many_replicates_as_times_sigma_goes_by_time(table, column):
    times = TIMES[::4]
    data = mass(times, 0.1)[:, None] + NOISE[:, :4]
    sigma = np.array([0.003, 0.006, 0.012, 0.024])
    result = fit(slab(), table(data), times, sigma=column(sigma))
    assert_matches(result, *curve_fit(mass, times.repeat(4), data.ravel(), [0.1], sigma.repeat(4), True))


def test_a_blank_row_and_a_missing_replicate_are_skipped():
    table = np.vstack([REPLICATES, np.full(3, np.nan)])
    table[2, 1] = np.nan
    with pytest.warns(UserWarning, match="Skipped 4 of 48"):
        result = fit(slab(), table, np.r_[TIMES, np.nan])
    keep = np.arange(45) != 17
    assert_matches(result, *curve_fit(mass, np.tile(TIMES, 3)[keep], table[:15].T.ravel()[keep], [0.1]))


@pytest.mark.slow
def test_problems_in_forms_join_others():
    V = fem.functionspace(ff.unit_interval(2, SELF).mesh, ("P", 1))
    v = ufl.TestFunction(V)
    product = ufl.TrialFunction(V) * v * ufl.dx
    rate = fem.Constant(V.mesh, 1.0)

    def build(order, k):
        rate.value = k
        in_forms = ff.FormProblem(ff.Caputo(order), product, rate * product, initial=v * ufl.dx)
        return in_forms, slab(order=order, absorption=2 * k, boundary=ff.Neumann())

    def relaxations(t, order, k):
        return np.r_[ml(-k * t**order, order), ml(-2 * k * t**order, order)]

    data = relaxations(TIMES, 0.7, 0.8) + NOISE[:2].ravel()
    result = fit(
        build, data.reshape(2, -1), observe=[v * ufl.dx, MASS], vary={"order": 0.5, "k": 3}, space=None
    )
    assert_matches(result, *curve_fit(relaxations, TIMES, data, [0.7, 0.8]))
    (low, high), _ = result.band(TIMES)
    assert (low < result.fitted[0]).all() and (result.fitted[0] < high).all()
    assert rate.value == result.values["k"]


@pytest.mark.slow
def test_each_problem_gets_its_own_mesh():
    coarse = [slab(ff.interval([0, length], 4, comm=SELF)) for length in (1, 2)]
    data = [CURVE + NOISE[0] / 10, mass(TIMES, 0.1, length=2) + NOISE[1] / 10]
    result = fit(coarse, data, space=None, space_tol=1e-6)
    assert_matches(
        result, *curve_fit(lambda t, D: np.r_[mass(t, D), mass(t, D, 0, 2)], TIMES, np.ravel(data), [0.1])
    )


ON_RANKS = """
    import numpy as np, pytest
    from scipy.optimize import curve_fit
    from slab_series import NOISE, TIMES, fit, mass, slab
    import fracfem as ff

    thin, thick = ff.unit_interval(30), ff.interval([0, 2], 50)
    series = lambda t, D: np.r_[mass(t, D), mass(t, D, LOSS, 2)]
    data = series(TIMES, 0.1) + NOISE[:2].ravel()
    problems = [slab(thin, diffusivity=0.12), slab(thick, diffusivity=0.12, absorption=LOSS)]
    result = fit(problems, data.reshape(2, -1), weights=[1, 4])
    values, covariance = curve_fit(series, TIMES, data, [0.1], np.repeat([2, 1], 15))
    assert list(result.values.values()) == pytest.approx(values, rel=1e-4)
    assert list(result.stderr.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert len(set(thin.comm.allgather(str(result.band(1))))) == 1
"""


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "loss"), [(2, 0.3), (3, 0)])
def test_on_several_ranks(ranks, loss):
    """A loss makes the parts of K change by unlike factors."""
    run_code(ranks, ON_RANKS.replace("LOSS", str(loss)))
