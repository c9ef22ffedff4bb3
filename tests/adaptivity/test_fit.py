"""A fit on too coarse a mesh says so, and `space_tol` mends it."""

from math import gamma

import numpy as np
import pytest

import fracfem as ff

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
TIMES, OUTFLOW = np.geomspace(1e-5, 1e-3, 12), ff.Flux("left")
# The outflow of a half space, for α = 0.8 and a diffusivity of 0.5, with 0.2% of noise.
EXACT = 0.5**0.5 * TIMES**-0.4 / gamma(0.6)
DATA = EXACT * (1 + 0.002 * np.random.default_rng(0).standard_normal(len(TIMES)))
OPTIONS = {"observe": OUTFLOW, "sigma": 0.002 * EXACT}


def slab(cells, order=0.7, diffusivity=1.0):
    return ff.Problem(ff.unit_interval(cells), ff.Caputo(order), initial=1, diffusivity=diffusivity)


def is_right(result):
    truth = {"order": 0.8, "diffusivity": 0.5}
    return all(abs(value - truth[name]) < 3 * result.stderr[name] for name, value in result.values.items())


def test_a_mesh_that_moves_the_parameters_warns():
    with pytest.warns(ff.AccuracyWarning, match="The mesh is too coarse for these data.*order by"):
        assert not is_right(ff.fit(slab(200), TIMES, DATA, vary=["order", "diffusivity"], **OPTIONS))
    assert is_right(ff.fit(slab(4000), TIMES, DATA, vary=["order", "diffusivity"], **OPTIONS))


def test_space_tol_finds_them_from_ten_cells():
    result = ff.fit(slab(10), TIMES, DATA, vary=["order", "diffusivity"], space_tol=1e-5, **OPTIONS)
    assert is_right(result)
    order, diffusivity = result.values.values()
    exact = diffusivity**0.5 * TIMES ** (-order / 2) / gamma(1 - order / 2)
    assert result.fitted == pytest.approx(exact, rel=1e-5)
    assert result.predict(TIMES) == pytest.approx(exact, rel=1e-5)


def test_a_function_that_builds_a_new_domain_each_time():
    def build(diffusivity):
        return slab(10, 0.8, diffusivity)

    assert is_right(ff.fit(build, TIMES, DATA, vary={"diffusivity": 1}, space_tol=1e-4, **OPTIONS))
