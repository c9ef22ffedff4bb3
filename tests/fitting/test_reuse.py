"""A basis serves again when it can, and never when it cannot."""

import numpy as np
import pytest
from dolfinx import fem

import fracfem as ff
from fracfem.fitting.measurements import Measurements
from fracfem.fitting.predictors import Predictor, Purpose
from fracfem.fitting.problem_family import Family
from fracfem.fitting.settings import Settings
from oracles import SELF

TIMES = np.r_[0, np.geomspace(0.02, 2, 5)]
QUANTITIES = [ff.Probe(0.3), ff.Flux("left"), ff.Flux("right")]


def layers(edge=0.5):
    return ff.interval([0, edge, 1], 8, regions=["a", "b"], comm=SELF)


DOMAIN = layers()
CONSTANT, STATE = fem.Constant(DOMAIN.mesh, 1.0), {}


def problem(derivative=None, **data):
    return ff.Problem(DOMAIN, derivative or ff.Caputo(0.7), **{"initial": 1} | data)


def in_place(p):
    CONSTANT.value = p
    return problem(diffusivity=CONSTANT, absorption=1)


def with_state(p):
    STATE["end"] = 0.3 * p
    return problem(source=PULSE)


PULSE = ff.Separable(lambda t: t < STATE["end"], 5)
ALIKE = {
    "derivative": lambda p: problem(ff.Caputo(0.4 * p, p) + p * ff.Exchange(p), boundary=ff.Dirichlet(2)),
    "function": lambda p: problem(diffusivity=lambda x: p * (1 + x[0]), capacity=3 / p, source=1),
    "all of K": lambda p: problem(diffusivity=p, absorption=2 * p, velocity=p, boundary=ff.Robin(p, 3)),
    "regions": lambda p: problem(diffusivity={"a": p, "b": 9 * p}, initial={"a": p**2}),
    "signal": lambda p: problem(initial=0, source=ff.Separable(lambda t: p * np.exp(-t), 1), capacity=p),
    "table": lambda p: problem(initial=0, boundary={"left": ff.Dirichlet(ff.Table([0, 1], [p, 3 * p]))}),
    "each datum": lambda p: problem(
        initial=p,
        source=1.2 - p,
        boundary={"left": ff.Dirichlet([p**2, ff.Table([0, 1], [0, 1 / p])]), "right": ff.Neumann(p**3)},
    ),
    "first order": lambda p: problem(ff.Caputo(1), initial=1.1 - p, capacity=p, boundary=ff.Dirichlet(p)),
    "wave": lambda p: problem(ff.Caputo(1.3), initial=p, initial_rate=3 / p, capacity=p),
    "new mesh": lambda p: ff.Problem(layers(), ff.Caputo(0.7), initial=1, diffusivity=p),
}
UNLIKE = {
    "one region": lambda p: problem(diffusivity={"a": p, "b": 9}),
    "one capacity": lambda p: problem(capacity={"a": p, "b": 2}),
    "velocity": lambda p: problem(velocity=p),
    "transfer": lambda p: problem(boundary=ff.Robin(p)),
    "partition": lambda p: problem(partition={"a": 2 * p}),
    "shape": lambda p: problem(initial=lambda x: x[0] ** p),
    "rows": lambda p: problem(source=ff.Table([0, 0.3 * p], [5, 0], "previous")),
    "edge": lambda p: ff.Problem(layers(0.4 * p), ff.Caputo(0.7), initial={"a": 1}),
    "in place": in_place,
    "state": with_state,
    "weak term": lambda p: problem(diffusivity=1e13, absorption=p, boundary=ff.Neumann()),
}


def solves_to_predict(source, start, values):
    """The solves for `values` after a step at `start`. The prediction must be that of a plain solve."""
    family = Family(source, start, {})
    measured = Measurements.of(QUANTITIES, TIMES, np.ones((3, len(TIMES))), None)
    settings = Settings(ff.Galerkin(), None, 1e-8, None)
    predict = Predictor(family, measured.curves, settings)
    predict(start, Purpose.FINAL)
    before = settings.linear_solves
    found = np.concatenate(predict(values, Purpose.FINAL))
    solution = ff.solve(family.build(values)[0], TIMES)
    expected = np.concatenate([solution.observe(quantity) for quantity in QUANTITIES])
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)
    return (settings.linear_solves - before) / solution.stats.linear_solves


@pytest.mark.parametrize("case", ALIKE)
def test_a_basis_serves_another_derivative_and_other_factors(case):
    assert solves_to_predict(ALIKE[case], {"p": 1}, {"p": 1.5}) < 0.4


@pytest.mark.parametrize("case", UNLIKE)
def test_any_other_change_gets_a_new_basis(case):
    assert solves_to_predict(UNLIKE[case], {"p": 1}, {"p": 1.5}) == 1


def test_a_basis_is_not_started_again_from_a_factor_that_has_changed():
    ramp = ff.Separable(lambda t: STATE["slope"] * t, 1)

    def build(slope, diffusivity):
        STATE["slope"] = slope
        return problem(initial=0, source=ramp, diffusivity=diffusivity, boundary=ff.Robin(diffusivity))

    assert solves_to_predict(build, {"slope": 1, "diffusivity": 1}, {"slope": 3, "diffusivity": 1e5}) == 1


def test_a_capacity_by_name_needs_no_new_basis():
    source = problem(capacity={"a": 2, "b": 5}, boundary={"left": ff.Dirichlet(2), "right": ff.Robin(3, 1)})
    assert solves_to_predict(source, {"capacity": 1, "order": 0.7}, {"capacity": 1.5, "order": 0.6}) < 0.4


def test_the_coefficients_and_an_offset_vary_by_name():
    def column(velocity, absorption, capacity):
        return problem(velocity=velocity, absorption=absorption, capacity=capacity)

    probes, truth = {"near": ff.Probe(0.2), "far": ff.Probe(0.8)}, ff.solve(column(2, 0.7, 3), TIMES)
    data = {name: truth.observe(probes[name]) - 0.25 for name in ("far", "near")}
    vary = ["offset", "velocity", "absorption", "capacity"]
    result = ff.fit(column(1, 2, 1), TIMES, data, observe=probes, vary=vary)
    assert list(result.values) == vary
    assert list(result.values.values()) == pytest.approx([-0.25, 2, 0.7, 3], rel=1e-4)
    assert result.predict(TIMES)["far"] == pytest.approx(data["far"], abs=1e-6)


def test_an_inlet_that_would_not_follow_the_velocity_is_named():
    with pytest.warns(UserWarning, match="Robin coefficient equals the speed"):
        Family(problem(velocity=2, boundary={"left": ff.Robin(2, 1)}), ["velocity"], {})
