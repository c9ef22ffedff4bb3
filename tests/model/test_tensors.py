"""Lists that spell out a matrix or a vector, and lists that are sums."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfem as ff
from oracles import SELF

HALVES = {"low": lambda x: x[0] <= 0.5, "high": lambda x: x[0] >= 0.5}
SQUARE = ff.Domain(ff.unit_square(4, SELF).mesh, regions=HALVES)
X = ufl.SpatialCoordinate(SQUARE.mesh)
TWO = fem.Function(fem.functionspace(SQUARE.mesh, ("DG", 0)))
TWO.x.array[:] = 2
HALF = fem.Constant(SQUARE.mesh, 0.5)
PROBES = [ff.Probe((0.25, 0.5)), ff.Probe((0.5, 0.25)), ff.Probe((0.75, 0.75))]


def problem(**data):
    return ff.Problem(SQUARE, ff.Caputo(0.5), initial=1, **data)


def values(**data):
    solution = ff.solve(problem(**data), 0.1, method=ff.BDF(2, 20))
    return np.array([solution.observe(probe) for probe in PROBES])


def same(value):
    return lambda x: value


def one(t):
    return 1


@pytest.mark.parametrize(
    "diffusivity",
    [
        [[TWO, HALF], [HALF, 1]],
        [[2, 0.5], [same(0.5), lambda x, t: 1]],
        np.array([[same(2), 0.5], [0.5, 1]]),
        [np.array([2, 0.5]), [HALF, 1]],
        [[{"low": TWO, "high": 2}, HALF], [ff.Separable(one, 0.5), ff.Table([0], [1])]],
        {"low": [[TWO, 0.5], [0.5, 1]], "high": [[2, HALF], [HALF, 1]]},
        ff.Separable(lambda t: 0.5, [[4, 1], [1, TWO]]),
        [[[1, HALF], [HALF, 0]], 1],
        [[[1, 0.5], [0.5, 0]], [[1, 0], [0, 1]]],
        [[[TWO, 0], [0, 0]], [[0, HALF], [HALF, 1]]],
        [[[same(1), 1], 0.5], [0.5, [HALF, HALF]]],
        [[same([[0.5, 0.125], [0.125, 0.25]])] * 2] * 2,
    ],
)
def test_a_matrix_in_any_spelling(diffusivity):
    assert values(diffusivity=diffusivity) == pytest.approx(values(diffusivity=[[2, 0.5], [0.5, 1]]), 1e-9)


@pytest.mark.parametrize("entry", [1 + X[0], lambda x: 1 + x[0]])
def test_one_entry_may_vary(entry):
    expected = values(diffusivity=ufl.as_matrix([[1 + X[0], 0], [0, 1]]))
    assert values(diffusivity=[[entry, 0], [0, 1]]) == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("diffusivity", [[TWO, 1], [[TWO], [HALF, HALF]], [HALF, HALF, same(2)]])
def test_other_lists_of_scalars_are_sums(diffusivity):
    assert values(diffusivity=diffusivity) == pytest.approx(values(diffusivity=3), 1e-9)


def test_a_square_list_is_a_sum_where_no_matrix_is_taken():
    assert values(source=[[TWO, 0], [0, HALF]]) == pytest.approx(values(source=2.5), 1e-9)


@pytest.mark.parametrize(
    "velocity",
    [
        (TWO, HALF),
        (2, HALF),
        (same(2), same(0.5)),
        (ff.Table([0], [2]), {"low": 0.5, "high": same(0.5)}),
        [same((2, 0)), same((0, 0.5))],
        [0, same((2, 0.5))],
        [(2, 0), (0, HALF)],
        [(TWO, 0), same((0, 0.5))],
        [ff.Separable(one, (TWO, 0)), ufl.as_vector([0, HALF])],
    ],
)
def test_a_velocity_in_any_spelling(velocity):
    assert values(velocity=velocity) == pytest.approx(values(velocity=(2, 0.5)), 1e-9)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"diffusivity": [[TWO, HALF], [0, 1]]}, "symmetric"),
        ({"diffusivity": [[TWO, 0, 0], [0, TWO, 0], [0, 0, HALF]]}, r"not of shape \(3, 3\)"),
        ({"diffusivity": [[ff.Nonlinear(lambda u: 1 + u), 0], [0, 1]]}, "matrix inside"),
        ({"velocity": [same((1, 0)), same(1)]}, "both scalars and values"),
        ({"velocity": [1, same((1, 0))]}, "both scalars and values"),
        ({"velocity": [(1, 0), same(1)]}, "2 components"),
    ],
)
def test_refused(data, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        values(**data)


def test_a_fit_scales_a_matrix_and_refinement_carries_it():
    times = [0.01, 0.1]
    data = ff.solve(problem(diffusivity=[[6, 0], [0, 3]]), times).observe(ff.Integral())
    guess = problem(diffusivity=[[TWO, 0], [0, same(1)]])
    result = ff.fit(guess, times, data, observe=ff.Integral(), vary=["diffusivity"])
    assert result.values["diffusivity"] == pytest.approx(3, 1e-6)
    fine, expected = (
        ff.solve(each, 0.1, space_tol=0.01).observe(ff.Integral())
        for each in (guess, problem(diffusivity=[[2, 0], [0, 1]]))
    )
    assert fine == pytest.approx(expected, 1e-3)
