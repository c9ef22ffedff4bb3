"""Data that sampling in time could miss, or could never finish resolving."""

import numpy as np
import pytest
import ufl
from scipy import linalg

import fracfem as ff
from fracfem.space.system import System
from oracles import SELF, dense

pytestmark = pytest.mark.slow

BOX, HEAT = ff.unit_interval(1, SELF), ff.Caputo(1)
WAYS = ["Krylov", "adaptive", "general"]


def integral(function, times, way, tol=1e-8):
    """Of a function of time, as the content of a closed box."""
    source = (lambda x, t: function(t)) if way == "general" else ff.Separable(function, 1)
    problem = ff.Problem(BOX, HEAT, source=source, boundary=ff.Neumann(0))
    method = None if way == "Krylov" else ff.AdaptiveSteps()
    return ff.solve(problem, times, method=method, tol=tol).observe(ff.Average())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("burst", "mass"),
    [
        (lambda t: np.exp(-t), 1),
        (lambda t: np.exp(-t) / t**0.5, np.pi**0.5),
        (lambda t: 1.0 * (1 < t < 3), 2),
    ],
)
def test_a_burst_at_the_start_of_a_long_run(burst, mass, way):
    assert integral(burst, 1e9, way) == pytest.approx(mass, rel=1e-8)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rounded", [np.float32, lambda value: round(value, 6)])
def test_a_rounded_factor_sets_a_limit_and_no_more(rounded, way):
    def factor(t):
        return float(rounded(np.cos(t)))

    assert integral(factor, 2, way, tol=1e-5) == pytest.approx(np.sin(2), rel=1e-5)
    with pytest.warns(ff.AccuracyWarning, match="tol = 1e-10 was not met"):
        assert integral(factor, 2, way, tol=1e-10) == pytest.approx(np.sin(2), rel=1e-6)


@pytest.mark.parametrize("way", WAYS)
def test_a_source_that_is_barely_integrable(way):
    assert integral(lambda t: t**-0.95, 1, way, tol=1e-5) == pytest.approx(20, rel=1e-5)


def test_a_singularity_beyond_double_precision_warns():
    with pytest.warns(ff.AccuracyWarning, match="was not met"):
        integral(lambda t: t**-0.99, 1, "general", tol=1e-3)


def test_slight_ripples_are_no_noise():
    computed = integral(lambda t: 1 + 1e-7 * np.sin(300 * t), 1, "Krylov", tol=1e-11)
    assert computed == pytest.approx(1 + 1e-7 * (1 - np.cos(300)) / 300, rel=1e-11)


def test_a_quotient_that_loses_its_digits_near_zero():
    computed = integral(lambda t: (1 - np.cos(t)) / t**2, 1, "Krylov", tol=1e-7)
    assert computed == pytest.approx(0.4863853762353227, rel=1e-7)  # Si(1) + cos(1) − 1


@pytest.mark.filterwarnings("ignore:absorption jumps inside a cell")
def test_an_edge_that_moves_through_a_coefficient():
    """K jumps whenever the edge passes a quadrature point, and is constant in between."""
    problem = ff.Problem(
        ff.unit_interval(6, SELF),
        HEAT,
        initial=1,
        diffusivity=0.1,
        absorption=lambda x, t: 0.1 + 0.9 * (x[0] < 0.2 + 0.5 * t),
    )
    system = System(problem, ff.Galerkin(), {})
    state, start = system.initial, 0.0
    while start < 1:
        stiffness, low, end = dense(system.stiffness_at(start)), start, 1.0
        while end - low > 1e-9:
            middle = (low + end) / 2
            is_same = np.allclose(dense(system.stiffness_at(middle)), stiffness)
            low, end = (middle, end) if is_same else (low, middle)
        state, start = linalg.expm((start - end) * linalg.solve(dense(system.mass), stiffness)) @ state, end
    assert ff.solve(problem, 1, tol=1e-5).at(1).x.array[system.free] == pytest.approx(state, rel=1e-5)


def test_a_reaction_with_no_slope_at_zero():
    """`u′ = 1 − √u` from 0 has `t = −2√u − 2 ln(1 − √u)`, and `u′ = −√u` from 1 dies out at t = 2."""
    data = {"boundary": ff.Neumann(0), "reaction": lambda u: -ufl.sqrt(ufl.max_value(u, 0))}
    fed = ff.solve(ff.Problem(BOX, HEAT, source=1, **data), np.log(4) - 1, tol=1e-6)
    assert fed.observe(ff.Average()) == pytest.approx(0.25, rel=1e-6)
    starved = ff.solve(ff.Problem(BOX, HEAT, initial=1, **data), [1, 3], tol=1e-6)
    assert starved.observe(ff.Average()) == pytest.approx([0.25, 0], rel=1e-6, abs=1e-12)


def test_a_solution_held_at_a_jump_of_the_reaction_says_so():
    problem = ff.Problem(
        BOX, HEAT, boundary=ff.Neumann(0), reaction=lambda u: ufl.conditional(u < 0.5, 1, -1)
    )
    with pytest.raises(ff.SolverError, match=r"t = 0\.5"):
        ff.solve(problem, 1)
