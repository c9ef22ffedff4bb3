"""Users' arrays: masks, durations and labels."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import fracfem as ff
from oracles import SELF
from support import ENVIRONMENT

SLAB = ff.Problem(ff.unit_interval(60, SELF), ff.Caputo(1), initial=1)
MASS = ff.Integral()
TIMES = np.linspace(0.1, 3, 15)
NOISE = np.random.default_rng(0).normal(0, 0.003, (2, 15))


def fit(times, data, observe=MASS, **options):
    return ff.fit(SLAB, times, data, observe=observe, vary=["diffusivity"], space=ff.Galerkin(2), **options)


def mass(t, diffusivity):
    """What is left in the slab, by its sine series."""
    k = np.pi * np.arange(1, 400, 2)[:, None]
    return (8 / k**2 * np.exp(-diffusivity * k**2 * t)).sum(0)


READERS = {
    "times": lambda values: ff.solve(SLAB, values),
    "evolve": lambda values: ff.evolve(SLAB, values),
    "Table times": lambda values: ff.Table(values, [1, 2, 3]),
    "Table values": lambda values: ff.Table([1, 2, 3], values),
    "grid": lambda values: ff.GradedL1(grid=values),
    "breakpoints": lambda values: ff.Separable(abs, 1, values),
    "point": ff.Probe,
    "edges": lambda values: ff.interval(values, 2, comm=SELF),
}
FITS = {
    "fit times": lambda values: fit(values, [1, 2, 3]),
    "data": lambda values: fit([1, 2, 3], values),
    "sigma": lambda values: fit([1, 2, 3], [1, 2, 3], sigma=values),
}
SECONDS = np.arange(3).astype("timedelta64[s]")
DATES = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize("reader", READERS | FITS)
def test_dates_and_durations_are_refused(reader):
    for values in (
        SECONDS,
        SECONDS.astype("timedelta64[ns]"),
        list(SECONDS.astype("timedelta64[ns]")),
        [0.0, SECONDS[1], 2.5],
        [datetime.timedelta(seconds=k) for k in range(3)],
        [datetime.date(2020, 1, k + 1) for k in range(3)],
        np.ma.array(SECONDS),
        pd.Series(SECONDS),
        pd.Series(SECONDS, dtype="category"),
        DATES - DATES[0],
        DATES.to_numpy(),
        pd.Series(DATES.tz_localize("UTC")),
    ):
        with pytest.raises(TypeError, match="not dates or durations"):
            (READERS | FITS)[reader](values)


def test_one_duration_is_no_number():
    tick = np.timedelta64(1, "ns")
    for attempt in (lambda: ff.solve(SLAB, tick), lambda: ff.solve(SLAB, 1).at(tick), lambda: ff.L1(tick)):
        with pytest.raises(TypeError):
            attempt()


MASKED = np.ma.array([0, 0.5, 1], mask=[0, 1, 0])


@pytest.mark.parametrize("reader", READERS)
def test_the_number_under_a_mask_is_never_used(reader):
    for values in (MASKED, list(MASKED), MASKED.astype(object), pd.Series([0, None, 1], dtype="Int64")):
        with pytest.raises(ValueError, match="missing or infinite in row 1"):
            READERS[reader](values)


def test_a_function_may_not_return_masked_values():
    problem = ff.Problem(SLAB.domain, ff.Caputo(1), initial=lambda x: np.ma.masked_less(x[0], 0.5))
    with pytest.raises(ValueError, match="initial is NaN"):
        ff.solve(problem, 1)


@pytest.mark.parametrize("column", ["times", "data"])
@pytest.mark.parametrize("observe", [MASS, [MASS, MASS]], ids=["one", "two"])
def test_a_fit_skips_a_masked_row(column, observe):
    keep = np.arange(15) != 3
    given = {"times": TIMES, "data": mass(TIMES, 0.1) + NOISE[0]}
    best, variance = curve_fit(mass, TIMES[keep], given["data"][keep], [0.1], np.full(14, 0.003), True)
    given[column] = np.ma.masked_values(np.where(keep, given[column], 9999), 9999)
    count = 1 if observe is MASS else 2
    if count == 2:  # A column for each curve, as a list of masked rows.
        given["data"] = list(np.ma.column_stack([given["data"]] * 2))
    with pytest.warns(UserWarning, match=f"Skipped {count} of {15 * count}"):
        result = fit(**given, observe=observe, sigma=0.003)
    assert result.values["diffusivity"] == pytest.approx(best[0], rel=1e-5)
    assert result.stderr["diffusivity"] == pytest.approx(np.sqrt(variance[0, 0] / count), rel=1e-4)


def test_columns_and_sigmas_go_by_name():
    observe = {"mass": MASS, "again": MASS}
    curves = [mass(TIMES, 0.1) + NOISE[0], mass(TIMES, 0.11) + NOISE[1]]
    frame = pd.DataFrame(dict(zip(observe, curves, strict=True)))
    sigma = pd.Series({"again": 0.05, "mass": 0.002})
    best = curve_fit(mass, np.tile(TIMES, 2), np.concatenate(curves), [0.1], np.repeat([0.002, 0.05], 15))[0]
    for quantities, data, errors in [
        (observe, frame, sigma),
        (observe, frame[["again", "mass"]].to_records(), pd.Series({"t": 9} | dict(sigma))),
        ([MASS, MASS], frame, sigma),
        ([MASS, MASS], frame, pd.DataFrame([sigma] * 15)),
        ({0.5: MASS, 0.2: MASS}, curves, pd.Series({0.2: 0.05, 0.5: 0.002})),
        (observe, frame, pd.Series([0.002, 0.05])),
    ]:
        result = fit(TIMES, data, quantities, sigma=errors)
        assert result.values["diffusivity"] == pytest.approx(best[0], rel=1e-5)
    with pytest.raises(ValueError, match="sigma has no entry 'mass'"):
        fit(TIMES, frame, observe, sigma=sigma.rename(str.upper))


def test_rows_in_different_orders_are_told():
    frame = pd.DataFrame({"t": TIMES, "mass": mass(TIMES, 0.1), "sigma": 0.01})
    fit(frame["t"], frame["mass"], sigma=frame["sigma"])
    with pytest.warns(UserWarning, match="data and sigma have the same row labels in different orders"):
        fit(frame["t"], frame["mass"], sigma=frame["sigma"][::-1])
    with pytest.warns(UserWarning, match="times and values have the same row labels"):
        ff.Table(frame["t"], frame["mass"].sort_values())


def test_pandas_is_not_imported():
    code = "import sys, fracfem as ff; ff.Table([0, 1], ['1', 2]); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT, check=True)
