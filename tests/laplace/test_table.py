import numpy as np
import pytest

import fracfem as ff
from oracles import SELF, ml

ORDER, BOX = 0.6, ff.unit_interval(2, SELF)
TIMES = np.linspace(0, 8, 1001)
VALUES = 1 + 0.1 * np.random.default_rng(0).standard_normal(1001)


def stirred(source, times, **options):
    """y(t) for ∂^α y + y = source."""
    problem = ff.Problem(BOX, ff.Caputo(ORDER), absorption=1, source=source, boundary=ff.Neumann())
    return ff.solve(problem, times, **options).observe(ff.Average())


def switched_on(sizes, starts, t, power):
    """The same for the source Σ size · (t − start)₊^power, with a power of 0 or 1."""
    ages = t - starts[starts < t]
    return sizes[starts < t] @ (ages ** (ORDER + power) * ml(-(ages**ORDER), ORDER, ORDER + power + 1))


@pytest.mark.parametrize(
    "source",
    [
        ff.Table(TIMES, VALUES),
        ff.Separable(ff.Table(TIMES.tolist(), (VALUES / 2).tolist()), 2),
        ff.Separable(lambda t: np.interp(t, TIMES, VALUES), 1),
        ff.Separable(lambda t: np.interp(t, TIMES, VALUES), 1, TIMES),
    ],
    ids=["datum", "factor", "interp", "declared"],
)
def test_a_long_table_is_a_sum_of_ramps(source):
    bends = np.diff(np.r_[0, np.diff(VALUES) / np.diff(TIMES), 0])
    times = np.array([0.003, TIMES[37], np.nextafter(TIMES[500], 9), 8, 9])
    exact = [switched_on(VALUES[:1], TIMES[:1], t, 0) + switched_on(bends, TIMES, t, 1) for t in times]
    assert stirred(source, times) == pytest.approx(exact, rel=1e-10)


def test_held_values_are_a_sum_of_steps():
    table, times = ff.Table([1, 2, 2.5], [3, -1, 2], between="previous"), [0.5, 2, 2.001, 4]
    exact = [switched_on(np.array([3, -4, 3]), np.array([0, 2, 2.5]), t, 0) for t in times]
    assert stirred(table, times) == pytest.approx(exact, rel=1e-12)
    assert stirred(table, times, method=ff.AdaptiveSteps(), tol=1e-7) == pytest.approx(exact, rel=1e-7)


def test_values_between_and_beyond_the_rows():
    times = np.array([-5, 1, 1.5, 2, 3, 9])
    assert ff.Table([1, 2, 4], [10, 20, 0])(times) == pytest.approx([10, 10, 15, 20, 10, 0])
    assert ff.Table([1, 2, 4], [10, 20, 0], "previous")(times) == pytest.approx([10, 10, 10, 20, 20, 0])
    assert ff.Table([1], [7])(3) == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 1, 1]), "unsorted: row 2"),
        (([0, 1, 1], [1, 2, 3]), "repeated: rows 1 and 2"),
        (([0, 1, 2], [1, np.nan, np.inf]), "values are missing or infinite in row 1.*1 more"),
        (([0, None, 2], [1, 2, 3]), "times are missing.*row 1"),
        (([0, 1], np.ma.array([1, 2], mask=[0, 1])), "missing.*row 1"),
        (([0, 1], ["1.5", "2,5"]), "row 1.*'2,5'"),
        (([0, 1], [1, 2, 3]), "2 times but 3 values"),
        (([], []), "at least one row"),
        ((np.array(["2020-01-01"], "datetime64[D]"), [1]), "not dates"),
        (([0], [1], "cubic"), "between must be"),
    ],
)
def test_bad_rows_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ff.Table(*arguments)
