"""Published fits to public measurements, from starts a factor of 3 off. The data are not in the project."""

import numpy as np
import pytest

import fracfem as ff
from oracles import SELF
from support import ROOT

DATA = ROOT.parent / "shared/measured"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not DATA.exists(), reason="The measured curves are absent."),
]
QUADRATIC = ff.Galerkin(2)


def aquifer(rate, **coefficients):
    domain = ff.interval([0.01, 1e5], 100, grading=1e7, symmetry="cylindrical", comm=SELF)
    pump = {"left": ff.Neumann(rate / (2 * np.pi * 0.01))}
    return ff.Problem(domain, ff.Caputo(1), boundary=pump, **coefficients)


@pytest.mark.parametrize("off", [3, 1 / 3])
def test_the_pumping_test_of_oude_korendijk(off):
    near, far = (np.loadtxt(DATA / f"piezometer_h{r}.txt") for r in (30, 90))
    days, heads = [near[:, 0] / 1440, far[:, 0] / 1440], [near[:, 1], far[:, 1]]
    guess, vary = aquifer(-788, diffusivity=462.6 * off, capacity=1.779e-4 / off), ["diffusivity", "capacity"]
    result = ff.fit(guess, days, heads, observe=[ff.Probe(30), ff.Probe(90)], vary=vary, space=QUADRATIC)
    assert list(result.values.values()) == pytest.approx([462.6, 1.779e-4], rel=1e-3)
    assert np.sqrt(np.mean(result.residuals**2)) == pytest.approx(0.05006, rel=1e-3)
    assert all(0.01 < result.stderr[name] / result.values[name] < 0.2 for name in vary)
    assert result.stats.linear_solves <= 150


def test_drawdown_in_fractured_rock():
    times, drawdown = np.loadtxt(DATA / "grf_ds3.dat", unpack=True)
    guess = aquifer(9.444e-3, diffusivity=1.3e-3, capacity=4e-7)
    vary = ["order", "diffusivity", "capacity"]
    result = ff.fit(guess, times, drawdown, observe=ff.Probe(40), vary=vary, space=QUADRATIC)
    assert result.values["order"] == pytest.approx(0.432, rel=0.01)
    assert np.sqrt(np.mean(result.residuals**2)) == pytest.approx(0.0125, rel=0.01)


def test_release_from_microspheres():
    seconds, percent = np.loadtxt(next(DATA.glob("BSA*.csv")), delimiter=",", unpack=True)
    layers = {"grading": [0.01, 1], "regions": ["core", "shell"], "symmetry": "spherical", "comm": SELF}
    sphere, volume = ff.interval([0, 5.1e-4, 6.35e-4], [60, 10], **layers), 4 / 3 * np.pi * 5.1e-4**3

    def model(D, burst):
        data = {"initial": {"core": (100 - burst) / volume}, "diffusivity": {"core": D, "shell": 1000 * D}}
        return ff.Problem(sphere, ff.Caputo(1), **data)

    start = {"D": 9e-15, "burst": 1.3}
    result = ff.fit(model, seconds, 100 - percent, observe=ff.Integral(), vary=start, space=QUADRATIC)
    found = [*result.values.values(), result.stats.chi_square]
    assert found == pytest.approx([2.911e-15, 3.86, 207.1], rel=0.01, abs=0)
    assert result.stats.linear_solves < 100


def tritium(storage, start, bounds=None):
    volumes, effluent = np.loadtxt(DATA / "FIG7-9A.IN", skiprows=32, max_rows=36, unpack=True)
    column = ff.interval([0, 1], 60, comm=SELF)
    inlet = {"left": ff.Robin(1, ff.Table([0, 3.102], [1, 0], between="previous"))}

    def model(D, a=1, b=1, m=1, rate=1):
        return ff.Problem(column, storage(a, b, m, rate), diffusivity=D / 1125, velocity=1, boundary=inlet)

    options = {"observe": ff.Effluent("right"), "space": QUADRATIC}
    return ff.fit(model, volumes, effluent, vary=start, bounds=bounds, **options)


def test_the_tritium_column_by_dispersion_alone():
    result = tritium(lambda *_: ff.Caputo(1), {"D": 158})
    assert [result.values["D"], result.stats.chi_square] == pytest.approx([52.64, 0.02982], rel=1e-3)


def test_the_tritium_column_with_two_regions():
    def storage(a, b, beta, omega):
        return beta * ff.Caputo(1) + (1 - beta) * ff.Exchange(omega / (1 - beta))

    result = tritium(storage, {"D": 47, "m": 0.274, "rate": 0.29}, {"m": (0, 1)})
    found = [*result.values.values(), result.stats.chi_square]
    assert found == pytest.approx([15.77, 0.8224, 0.872, 0.00736], rel=0.01)
    assert result.stats.linear_solves <= 1000


@pytest.mark.filterwarnings("ignore:The data hardly determine")
def test_the_tritium_column_with_a_tempered_memory():
    start = {"D": 31, "m": 0.22, "b": 1.85, "a": 0.2, "rate": 2.9}
    result = tritium(lambda a, b, m, rate: m * ff.Caputo(1) + b * ff.Caputo(a, rate), start, {"a": (0, 1)})
    assert result.stats.chi_square == pytest.approx(0.00142, rel=0.01)
