"""Data that mean something else get a message that says what to write."""

import math

import numpy as np
import pytest
import ufl
from scipy import interpolate

import fracfem as ff
from oracles import SELF

LINE, T, VALUES = ff.unit_interval(4, SELF), [0, 1, 4], [2, 2, 5]


def problem(**data):
    return ff.Problem(LINE, ff.Caputo(1), **data)


def at_the_wall(value):
    return ff.solve(problem(boundary={"left": ff.Dirichlet(value)}), 4).observe(ff.Probe(0))[0]


@pytest.mark.parametrize(
    ("table", "total"),
    [
        ([[0, 2], [1, 2], [4, 5]], 14),
        ((T, VALUES), 14),
        (VALUES, 9),
        ([(0, lambda x: 1 + x[0]), (1, lambda x: 2 + x[0])], 4),
        (ff.Separable(lambda t: 1, VALUES), 9),
    ],
)
def test_a_table_given_as_a_list_is_summed_with_one_warning(table, total):
    with pytest.warns(UserWarning, match=r"sum of its entries.*Table\(times, values\)") as caught:
        assert at_the_wall(table) == pytest.approx(total)
    assert len(caught) == 1


def test_the_remedies_work_and_true_sums_are_quiet():
    f = interpolate.make_interp_spline(T, VALUES, k=1)
    assert at_the_wall(ff.Table(T, VALUES)) == pytest.approx(5)
    assert at_the_wall(lambda x: f(x[0])) == pytest.approx(2)
    assert at_the_wall([1, lambda u: 2 + u[0], [3]]) == pytest.approx(6)


@pytest.mark.parametrize(
    ("datum", "remedy"),
    [
        (np.c_[T, VALUES], r"Table\(times, values\)"),
        ((np.array(T), np.array(VALUES)), r"Table\(times, values\)"),
        (lambda u: 1 + u**2, "reaction=lambda u"),
        (lambda u: ufl.exp(u), "reaction=lambda u"),
        (lambda u, t: u * t, "reaction=lambda u"),
        (lambda x, u: 1 + u * x[0], "reaction=lambda u"),
        (lambda c: 1 + c, "reaction=lambda u"),
        (lambda t, x: 1 + x, "lambda x, t"),
        (lambda x, y: 1 + y, r"x\[1\]"),
        (lambda r, z: 1 + z, r"x\[1\]"),
        (lambda x, c: 1 + c, "reaction=lambda u"),
        (lambda c: ufl.exp(c), "reaction=lambda u"),
        (math.sin, r"f\(x\[0\]\)"),
        (dict(zip(T, VALUES, strict=True)), r"Table\(times, values\)"),
        (np.exp, r"f\(x\[0\]\)"),
        (interpolate.interp1d(T, VALUES), r"f\(x\[0\]\)"),
        (interpolate.CubicSpline(T, VALUES), r"Separable\(f, 1\)"),
        (interpolate.RegularGridInterpolator((T, T), np.ones((3, 3))), r"x\[:2\].T"),
        (interpolate.LinearNDInterpolator([(0, 0), (1, 0), (0, 1)], VALUES), r"x\[:2\].T"),
        (np.polynomial.Polynomial(VALUES), r"f\(x\[0\]\)"),
        (np.poly1d(VALUES), r"f\(x\[0\]\)"),
    ],
)
@pytest.mark.parametrize("argument", ["source", "diffusivity"])
def test_what_is_no_function_of_x_is_refused(argument, datum, remedy):
    with pytest.raises((TypeError, ValueError), match=f"{argument}.*{remedy}"):
        ff.solve(problem(**{argument: datum}), 1)


def test_a_pandas_column_is_no_datum():
    with pytest.raises(TypeError, match=r"pandas Series.*Table\(times, values\)"):
        problem(source=pytest.importorskip("pandas").Series(VALUES, T))
