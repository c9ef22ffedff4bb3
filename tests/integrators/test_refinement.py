"""The default method on problems that Krylov cannot take."""

import numpy as np
import pytest

import fracfem as ff
from oracles import SELF, distance, sine

INTERVAL = ff.unit_interval(10, SELF)


def twins(factor):
    """One problem, with its source written in a general and in a separable form."""
    sources = (lambda x, t: factor(t) * sine(x), ff.Separable(factor, sine))
    return [ff.Problem(INTERVAL, ff.Caputo(0.6), initial=ff.PointDelta(0.3), source=f) for f in sources]


@pytest.mark.parametrize(
    ("factor", "tol", "chosen"),
    [(np.cos, 1e-8, "BDF"), (np.sqrt, 1e-4, "BDF"), (lambda t: t**-0.2, 1e-4, "Alikhanov")],
)
def test_the_tolerance_is_met_at_every_time(factor, tol, chosen):
    general, separable = twins(factor)
    times = [0, 1e-4, 0.3, 1]
    solution, reference = ff.solve(general, times, tol=tol), ff.solve(separable, times, tol=1e-11)
    assert chosen in solution.stats.method
    assert (
        max(distance(solution.at(t), reference.at(t)) for t in times) < solution.stats.error_estimate <= tol
    )


def test_many_times_stream():
    general, separable = twins(np.cos)
    times = np.linspace(0.2, 1, 100)
    observed = [snapshot.observe(ff.Integral()) for snapshot in ff.evolve(general, times, tol=1e-6)]
    assert observed == pytest.approx(ff.solve(separable, times).observe(ff.Integral()), rel=1e-6)


def test_a_tolerance_out_of_reach_warns():
    general, separable = twins(lambda t: 10.0 * (t < 1 / 3))
    with pytest.warns(ff.AccuracyWarning, match="was not met"):
        solution = ff.solve(general, 1)
    assert 1e-8 < distance(solution.at(1), ff.solve(separable, 1).at(1)) < solution.stats.error_estimate


def dosed(source):
    return ff.Problem(INTERVAL, ff.Caputo(0.5), source=source, velocity=0.1, boundary=ff.Neumann())


def mass_after(start, end):
    return (np.sqrt(1 - start) - np.sqrt(1 - end)) * 2 / np.sqrt(np.pi)


@pytest.mark.parametrize(
    ("ends", "tol"), [((0.3, 0.35), 1e-4), ((0.3, 0.3 + 1e-6), 1e-2), ((0, 0.002), 1e-3)]
)
def test_a_separable_pulse_is_resolved(ends, tol):
    solution = ff.solve(dosed(ff.Separable(lambda t: ends[0] < t < ends[1], 1, ends)), 1, tol=tol)
    assert solution.observe(ff.Integral()) == pytest.approx(mass_after(*ends), rel=tol, abs=0)


def test_a_general_pulse_is_not_stepped_over():
    with pytest.warns(ff.AccuracyWarning, match="was not met"):
        solution = ff.solve(dosed(lambda x, t: 1.0 * (0.3 < t < 0.304)), 1)
    assert (
        abs(solution.observe(ff.Integral()) / mass_after(0.3, 0.304) - 1) < solution.stats.error_estimate < 1
    )
