"""Intervals, bands and reports."""

import json

import numpy as np
import pytest
from scipy import optimize, stats
from slab_series import MASS, NOISE, SLAB, TIMES, fit, mass, slab, told

import fracfem as ff
from oracles import SELF

CURVE = mass(TIMES, 0.1)


def series_profile(data, level, sigma=None):
    """The interval of the diffusivity beside a free amplitude, from the sine series."""

    def squares(diffusivity):
        curve = mass(TIMES, diffusivity)
        return data @ data - (curve @ data) ** 2 / (curve @ curve)

    best = optimize.minimize_scalar(squares, bounds=(0.01, 1), options={"xatol": 1e-10})
    rise = stats.chi2.ppf(level, 1) * sigma**2 if sigma else stats.f.ppf(level, 1, 13) * best.fun / 13
    return [optimize.brentq(lambda D: squares(D) - best.fun - rise, best.x, end) for end in (1e-3, 10)]


@pytest.mark.parametrize(("sigma", "level"), [(None, 0.95), (0.12, 0.8)])
def test_a_profile_interval_matches_that_of_the_series(sigma, level):
    data = CURVE + 40 * NOISE[0]
    result = fit(slab(), data, vary=["diffusivity", "amplitude"], sigma=sigma)
    low, high = result.interval("diffusivity", level, profile=True)
    assert [low, high] == pytest.approx(series_profile(data, level, sigma), rel=2e-3)
    assert high - result.values["diffusivity"] > 1.1 * (result.values["diffusivity"] - low)
    assert result.interval("amplitude", level, profile=True) == pytest.approx(
        result.interval("amplitude", level), rel=0.05
    )


def test_the_profile_of_a_linear_model_is_students_interval():
    result = fit(slab(diffusivity=0.1), 3 * CURVE + 1 + NOISE[0], vary=["amplitude", "offset"])
    coefficients, covariance = np.polyfit(CURVE, 3 * CURVE + 1 + NOISE[0], 1, cov=True)
    for name, value, error in zip(result.values, coefficients, np.sqrt(np.diag(covariance)), strict=True):
        expected = stats.t.interval(0.95, 13, value, error)
        assert result.interval(name, profile=True) == pytest.approx(expected, abs=0.01 * error)


@pytest.mark.slow
def test_an_end_that_the_data_do_not_set_is_the_bound():
    all_gone, _ = told(lambda: fit(slab(), NOISE[0], sigma=0.003))
    low, high = all_gone.interval("diffusivity", profile=True)
    rise = np.sum((mass(TIMES, low) - NOISE[0]) ** 2) / 0.003**2 - all_gone.stats.chi_square
    assert (rise, high) == (pytest.approx(3.8415, rel=0.01), np.inf)
    without_loss = fit(slab(diffusivity=0.1), CURVE + NOISE[0], vary=["absorption"])
    for profile in (False, True):
        low, high = without_loss.interval("absorption", profile=profile)
        assert low == 0 and high == pytest.approx(
            without_loss.values["absorption"] + 2.145 * without_loss.stderr["absorption"], rel=0.02
        )


@pytest.mark.parametrize("name", ["diffusivity", "capacity"])
def test_the_interval_of_a_coefficient_stays_positive(name):
    result, _ = told(lambda: fit(slab(diffusivity=0.1), CURVE + 80 * NOISE[0], vary=[name], sigma=0.5))
    low, high = result.interval(name)
    assert result.values[name] - 1.96 * result.stderr[name] < 0 < low
    assert low * high == pytest.approx(result.values[name] ** 2)


def test_an_interval_is_symmetric_where_the_model_is_linear():
    result = fit(slab(), mass(TIMES, 0.1, 0.2) + NOISE[0], vary=["diffusivity", "absorption"])
    assert result.stderr["absorption"] > result.values["absorption"] / 3
    assert np.mean(result.interval("absorption")) == pytest.approx(result.values["absorption"])


def test_a_band_is_finite_where_the_curve_is_determined():
    with pytest.warns(UserWarning, match="cannot tell diffusivity and capacity apart"):
        both = fit(slab(), CURVE + NOISE[0], vary=["diffusivity", "capacity"], sigma=0.003)
    one = fit(slab(), CURVE + NOISE[0], sigma=0.003)
    assert np.diff(both.band([0.2, 5]), axis=0) == pytest.approx(
        np.diff(one.band([0.2, 5]), axis=0), rel=1e-3
    )
    with pytest.warns(UserWarning, match="cannot tell order and diffusivity apart"):
        at_one_time = fit(slab(order=0.8), [0.3, 0.31, 0.29], [2, 2, 2], vary=["order", "diffusivity"])
    assert np.isfinite(at_one_time.band([2, 0.1])[1]).tolist() == [True, False]


def test_a_function_that_has_changed_gives_no_band_or_profile():
    state = {"initial": 1}
    result = fit(lambda D: slab(diffusivity=D, **state), CURVE + NOISE[0], vary={"D": 1})
    state["initial"] = 2
    for attempt in (lambda: result.band(1), lambda: result.interval("D", profile=True)):
        with pytest.raises(ValueError, match="changed since the solve"):
            attempt()
    assert result.predict(TIMES) == pytest.approx(result.fitted)


def test_a_factor_is_shown_as_a_factor():
    layers = ff.interval([0, 0.5, 1], 20, regions=["a", "b"], comm=SELF)
    result = fit(slab(layers, diffusivity={"a": 1e-3, "b": 1e-3}), CURVE + NOISE[0])
    assert str(result).startswith("factor on diffusivity = 100.1 ± 0.33")
    assert "factor on diffusivity  100.15" in result.report()
    assert result.to_dict()["factors"] == ["diffusivity"]
    assert "factor" not in str(fit(slab(SLAB), CURVE + NOISE[0]))


def test_a_report_and_its_data_hold_the_errors_and_the_warnings():
    with pytest.warns(UserWarning, match="contradict sigma"):
        result = fit(slab(), 2 * CURVE + NOISE[0], vary=["diffusivity", "amplitude"], sigma=0.001)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (data["values"], data["stderr"]) == (result.values, result.stderr)
    assert data["intervals"]["amplitude"] == list(result.interval("amplitude"))
    assert data["curves"][0]["fitted"] == result.fitted.tolist()
    rows = {line.split()[0]: line.split() for line in result.report().splitlines()[3:5]}
    for name, (_, value, error, low, _, high) in rows.items():
        shown = list(map(float, (value, error, low, high)))
        expected = [result.values[name], result.stderr[name], *result.interval(name)]
        assert shown == pytest.approx(expected, abs=result.stderr[name] / 20)
    for text in (str(result), result.report()):
        assert f"χ² = {result.stats.chi_square:.4g} for 13 degrees of freedom" in text
    assert "Warning: The residuals contradict sigma" in result.report() and len(data["warnings"]) == 1
    undetermined, _ = told(lambda: fit(slab(), CURVE + NOISE[0], vary=["diffusivity", "capacity"]))
    assert json.loads(json.dumps(undetermined.to_dict(), allow_nan=False))["stderr"]["capacity"] is None
    assert "inf" in undetermined.report()


@pytest.mark.slow
def test_intervals_and_bands_cover_the_truth():
    """A sample of `benchmarks/fit_coverage.py`. At the level 1/2, few data sets tell the most."""
    tiny = ff.unit_interval(6, SELF)
    weights = np.linspace(4, 1, 15)
    covered = []
    for seed in range(40):
        data = CURVE + np.random.default_rng(seed).normal(0, 0.02 / np.sqrt(weights))
        result = fit(slab(tiny, diffusivity=0.2), data, observe=MASS, weights=weights, space=ff.Galerkin(4))
        low, high = result.interval("diffusivity", 0.5)
        below, above = result.band(4, 0.5)
        covered.append([low < 0.1 < high, below[0] < mass(4, 0.1)[0] < above[0]])
    assert np.sum(covered, axis=0) == pytest.approx([20, 20], abs=6)
