"""A fit gets to the optimum from far off, past failures and bounds, or says that it did not."""

import io
import warnings

import numpy as np
import pytest

import fracfem as ff
from oracles import SELF

pytestmark = pytest.mark.slow

SLAB, TIMES, MASS = ff.unit_interval(40, SELF), np.geomspace(0.01, 10, 12), ff.Integral()


def slab(order=0.6, diffusivity=1.0, **data):
    return ff.Problem(SLAB, ff.Caputo(order), initial=1, diffusivity=diffusivity, **data)


def curve(problem):
    return ff.solve(problem, TIMES).observe(MASS)


def test_an_optimum_far_below_the_start():
    data = curve(slab(diffusivity=1e-7))
    result = ff.fit(lambda k: slab(0.6, k), TIMES, data, observe=MASS, vary={"k": 1}, sigma=1e-5)
    assert result.values["k"] == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize("start", [1e4, 1e-9])
def test_a_start_on_a_plateau(start):
    """All has left before the first sample, or nothing by the last."""
    vary = {"diffusivity": start, "amplitude": 50}
    result = ff.fit(slab(1), TIMES, 90 * curve(slab(1, 0.01)), observe=MASS, vary=vary)
    assert result.values == pytest.approx({"diffusivity": 0.01, "amplitude": 90}, rel=1e-5)


def test_a_coefficient_that_tends_to_zero_never_is():
    def build(mobile, b):
        return ff.Problem(SLAB, mobile * ff.Caputo(1) + b * ff.Caputo(0.6), initial=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ff.fit(build, TIMES, curve(slab(0.5)), observe=MASS, vary={"mobile": 0.5, "b": 0.5})
    assert any("on a bound of mobile" in str(each.message) for each in caught)
    assert 0 < result.values["mobile"] < 0.01
    assert np.isfinite(result.stderr["b"])
    assert result.stats.failed_evaluations == 0


def test_fifty_starts_up_to_four_decades_off():
    random, released, lost = np.random.default_rng(12), ff.Released(), 0
    data = 90 * ff.solve(slab(0.7, 0.05), TIMES).observe(released) + random.normal(0, 0.5, len(TIMES))
    vary = ["order", "diffusivity", "amplitude"]
    best = ff.fit(slab(0.7, 0.05), TIMES, data, observe=released, vary=vary)
    assert best.values == pytest.approx({"order": 0.7, "diffusivity": 0.05, "amplitude": 90}, rel=0.1)
    for _ in range(50):
        start = slab(random.uniform(0.3, 1), 0.05 * 10 ** random.uniform(-4, 4))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = ff.fit(start, TIMES, data, observe=released, vary=vary)
        has_arrived = result.values == pytest.approx(best.values, rel=1e-3)
        assert has_arrived != bool(caught)
        lost += not has_arrived
    assert lost <= 2


def test_a_start_beyond_all_scans_is_said_to_be_lost():
    with pytest.warns(UserWarning, match="did not converge.*near the start"):
        ff.fit(slab(1, 1e40), TIMES, curve(slab(1, 0.01)), observe=MASS, vary=["diffusivity"])


def test_no_problem_is_built_on_a_bound():
    seen = []

    def build(share):
        seen.append(share)
        return ff.Problem(SLAB, share * ff.Caputo(1) + (1 - share) * ff.Caputo(0.5), initial=1)

    data = curve(slab(1, 0.8))
    with pytest.warns(UserWarning, match="on a bound of share, at 1,"):
        ff.fit(build, TIMES, data, observe=MASS, vary={"share": 1}, bounds={"share": (0, 1)})
    assert 0 < min(seen) <= max(seen) < 1


def fragile(order, k):
    if order > 0.75:
        raise RuntimeError("The order is too high.")
    return slab(order, k)


def test_failed_evaluations_are_passed_over():
    result = ff.fit(fragile, TIMES, curve(slab(0.74, 0.1)), observe=MASS, vary={"order": 0.7499999, "k": 30})
    assert result.values == pytest.approx({"order": 0.74, "k": 0.1}, rel=1e-5)
    assert result.stats.failed_evaluations > 0


def test_an_optimum_among_failures_is_followed_to_their_edge():
    data, start = curve(slab(0.9, 0.1)), {"order": 0.5, "k": 1}
    with pytest.warns(UserWarning, match="bound of order, at 0.75.*model fails: The order is too high"):
        result = ff.fit(fragile, TIMES, data, observe=MASS, vary=start)
    along_the_edge = ff.fit(slab(0.75), TIMES, data, observe=MASS, vary=["diffusivity"])
    assert result.values["k"] == pytest.approx(along_the_edge.values["diffusivity"], rel=1e-3)


def test_a_failure_at_the_start_is_raised():
    with pytest.raises(RuntimeError, match="too high"):
        ff.fit(fragile, TIMES, curve(slab()), observe=MASS, vary={"order": 0.8, "k": 1})


def test_progress_shows_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr("fracfem.runtime.progress._DELAY_SECONDS", 0)
    for is_terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr("sys.stderr", stream)
        ff.fit(slab(), TIMES, curve(slab(0.5)), observe=MASS, vary=["order"])
        assert ("evaluations" in stream.getvalue()) == is_terminal
