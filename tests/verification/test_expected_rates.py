"""A study expects a rate only where theory has one."""

import numpy as np
import pytest

import fracfem as ff
from fracfem.verification.expected_rates import rate_in_space, rate_in_time
from oracles import grunwald_weights, sine

LINE = ff.unit_interval(64)


def rod(**data):
    return ff.Problem(LINE, ff.Caputo(0.5), **data)


def varying(factor):
    return ff.Separable(factor, 1)


@pytest.mark.parametrize(
    "data",
    [
        {"source": ff.Table([0, 0.5], [1, 0], between="previous")},
        {"source": ff.Table([0, 0.3, 1], [0, 1, 0])},
        {"source": varying(lambda t: t < 1)},
        {"source": varying(lambda t: t > 0)},
        {"source": varying(lambda t: 1 + t**0.5)},
        {"source": varying(lambda t: 1 + 1e-3 * t**1.5)},
        {"source": varying(lambda t: abs(t - 0.37) ** 1.5)},
        {"source": lambda x, t: t**0.5 * x[0]},
        {"source": lambda x, t: 1.0 * (x[0] < t)},
        {"boundary": ff.Dirichlet(varying(lambda t: t < 0.4))},
        {"initial": sine, "absorption": varying(lambda t: 1 + (t > 0.4))},
    ],
)
def test_data_that_are_rough_in_time_have_no_rate(data):
    for method in (ff.BDF(2, 64), ff.BDF(3, 64), ff.RadauCQ(2, 64), ff.Alikhanov(64)):
        assert rate_in_time(rod(**data), method, 1, "L2") is None


@pytest.mark.parametrize(
    "source", [varying(lambda t: np.sin(9 * t)), ff.Table([0, 1], [1, 3]), lambda x, t: np.exp(t * x[0])]
)
def test_smooth_data_keep_their_rate(source):
    study = ff.convergence_study(rod(source=source), 1, steps=[64, 128], method=lambda n: ff.BDF(3, n))
    assert study.expected_rate == 3
    assert study.rates[0] > 2.8


def test_a_coefficient_in_time_leaves_order_two():
    problem = rod(initial=sine, diffusivity=0.3, absorption=varying(lambda t: 1 + 3 * t))
    assert rate_in_time(problem, ff.BDF(3, 1600), 1, "L2") is None
    study = ff.convergence_study(problem, 1, steps=[32, 64], method=lambda n: ff.BDF(2, n))
    assert study.expected_rate == 2
    assert study.rates[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "data",
    [
        {"initial": 1},
        {"initial": lambda x: 1.0 * (abs(x[0] - 0.5) < 0.2)},
        {"initial": lambda x: np.minimum(x[0], 1 - x[0])},
        {"boundary": ff.Dirichlet(1)},
        {"boundary": ff.Neumann(1)},
    ],
)
def test_a_rough_start_has_no_rate_over_time(data):
    assert rate_in_time(rod(**data), ff.GradedL1(256), 1, "max") is None
    assert rate_in_time(rod(**data), ff.BDF(2, 256, starting_weights=True), 1, "L2") is None


def test_the_trapezoidal_rule_has_no_rate_for_rough_data():
    for initial, rate in [(ff.PointDelta(0.3), None), (1, None), (sine, 2)]:
        heat = ff.Problem(LINE, ff.Caputo(1), initial=initial)
        assert rate_in_time(heat, ff.PetrovGalerkin(64), 1, "L2") == rate


def test_given_weights_have_the_rate_that_they_are_given():
    def rate(order, **data):
        return rate_in_time(
            rod(initial=1, **data), ff.ConvolutionScheme(grunwald_weights, 8, order=order), 1, "L2"
        )

    assert [rate(None), rate(3), rate(2, source=varying(np.exp)), rate(3, source=varying(np.exp))] == [
        None,
        3,
        2,
        None,
    ]


@pytest.mark.parametrize(
    ("data", "norm", "rate"),
    [
        ({"source": 1, "diffusivity": lambda x: 1 + 9 * (x[0] > 0.37)}, "L2", None),
        ({"source": 1, "diffusivity": lambda x: 2 + np.sin(9 * x[0])}, "L2", 2),
        ({"boundary": ff.Dirichlet(lambda x: 1.0 * (x[0] > 0.37))}, "L2", None),
        ({"boundary": {"left": ff.Dirichlet(1), "top": ff.Dirichlet(0)}}, "L2", None),
        ({"boundary": ff.Dirichlet(1)}, "L2", 2),
        ({"boundary": ff.Dirichlet(1)}, "max", None),
        ({"source": ff.PointDelta((0.3, 0.4))}, "Linf", None),
    ],
)
def test_rates_in_space(data, norm, rate):
    coarse, fine = (ff.Problem(ff.unit_square(n), ff.Caputo(0.5), **data) for n in (4, 8))
    assert rate_in_space(fine, ff.Galerkin(), norm, 1, coarse) == rate
