"""A scheme with given steps says what it cannot resolve."""

from math import gamma

import numpy as np
import pytest

import fracfem as ff
from oracles import SELF, distance, sine

BOX = ff.unit_interval(2, SELF)


def mass(source, method):
    problem = ff.Problem(BOX, ff.Caputo(0.5), source=source, boundary=ff.Neumann(0))
    return ff.solve(problem, 1e3, method=method).observe(ff.Average())[0]


def pulse(start, end, background=lambda t: 0):
    return ff.Separable(lambda t: background(t) + (start < t <= end), 1, breakpoints=(start, end))


@pytest.mark.parametrize(
    "method", [ff.BDF(2, 90), ff.L1(95), ff.GradedL1(40), ff.CrankNicolson(90)], ids=repr
)
@pytest.mark.parametrize(
    "source",
    [
        pulse(100.5, 105),
        pulse(110, 113),
        pulse(100.5, 101, np.cos),
        ff.Table([0, 500.5, 501, 502, 1000], [0, 0, 5, 0, 0]),
        ff.Table([0.001, 0.002, 0.003], [0, 5, 0]),
    ],
)
def test_a_declared_pulse_between_the_steps_warns(source, method):
    with pytest.warns(ff.AccuracyWarning, match="do not resolve the pulse of source"):
        mass(source, method)


def test_a_pulse_that_is_resolved_or_integrated_is_quiet():
    exact = (900**0.5 - 895**0.5) / gamma(1.5)
    for method in (ff.BDF(2, 200), ff.BDF(2, 4100), ff.PetrovGalerkin(90)):
        assert mass(pulse(100, 105), method) == pytest.approx(exact, rel=0.05)
    times = np.linspace(0, 1e3, 500)
    smooth = ff.Table(times, np.sin(times / 100))
    assert mass(smooth, ff.BDF(2, 90)) == pytest.approx(mass(smooth, None), rel=0.01)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 1])
@pytest.mark.parametrize("steps", [10, 100])
@pytest.mark.parametrize("initial", [ff.PointDelta(0.5), 1, sine])
def test_petrov_galerkin_is_right_or_warns(alpha, steps, initial, recwarn):
    problem = ff.Problem(ff.unit_interval(100, SELF), ff.Caputo(alpha), initial=initial)
    error = distance(
        ff.solve(problem, 0.1, method=ff.PetrovGalerkin(steps)).at(0.1), ff.solve(problem, 0.1).at(0.1)
    )
    has_warned = any("do not resolve the solution" in str(each.message) for each in recwarn)
    assert error > 0.02 if has_warned else error < 0.5
