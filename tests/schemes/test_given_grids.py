"""Grids that users build by sums and unions hold rounding, which must not show in the result."""

import numpy as np
import pytest
from scipy.special import erfcx

import fracfem as ff

DECAY = ff.Problem(ff.unit_interval(2), ff.Caputo(0.5), initial=1, absorption=1, boundary=ff.Neumann(0))
TIMES = np.arange(11, 101) * 0.01
EARLY = np.linspace(0, 1, 401) ** 2
NODES = np.r_[EARLY[EARLY < 0.1], np.linspace(0.1, 1, 361)]


def error(method):
    return abs(ff.solve(DECAY, TIMES, method=method).observe(ff.Average()) / erfcx(np.sqrt(TIMES)) - 1).max()


@pytest.mark.parametrize(
    "grid",
    [
        np.union1d(NODES, TIMES),
        np.sort(np.r_[NODES, TIMES]),
        np.union1d(NODES, np.r_[TIMES * (1 - 3e-12), TIMES * (1 + 2e-11)]),
        np.r_[-1e-17, NODES[1:] * (1 - 1e-12)],
    ],
)
def test_nodes_that_differ_by_rounding_count_as_one(grid):
    method = ff.Alikhanov(grid=grid)
    assert method.steps == len(NODES) - 1
    assert error(method) < 1e-5


@pytest.mark.parametrize("gap", [2e-10, -2e-10, 6e-8])
def test_nodes_that_are_just_far_enough_apart_to_be_kept_do_no_harm(gap):
    method = ff.Alikhanov(grid=np.union1d(NODES, TIMES[:-1] * (1 + gap)))
    assert method.steps == len(NODES) + len(TIMES) - 2
    assert error(method) < 1e-5


def test_a_grid_summed_from_its_steps_reaches_the_end():
    grid = np.r_[0, np.cumsum(np.full(10_000, 1e-4))]
    assert grid[-1] < 1 - 1e-14
    assert ff.solve(DECAY, 1, method=ff.GradedL1(grid=grid)).observe(ff.Average()) == pytest.approx(
        erfcx(1), 2e-4
    )
    with pytest.raises(ValueError, match=r"ends at 0\.999999999, before the last of times, 1\."):
        ff.solve(DECAY, 1, method=ff.GradedL1(grid=grid * (1 - 1e-9)))
