"""The estimate at singularities so strong that a higher degree gains little."""

from math import sqrt

import numpy as np
import pytest

import fracfem as ff

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WALLS = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
RIGHT = ff.Flux("right")


def checkerboard(contrast, cells=8):
    """It conducts √contrast, by the duality of Keller and Dykhne."""

    def diffusivity(x):
        return np.where((x[0] - 0.5) * (x[1] - 0.5) > 0, contrast, 1)

    return ff.Problem(ff.unit_square(cells), ff.Caputo(1), diffusivity=diffusivity, boundary=WALLS)


def degenerate(power, at):
    """A diffusivity that vanishes at a point, and its conductance."""
    data = {"diffusivity": lambda x: np.abs(x[0] - at) ** power, "boundary": WALLS}
    conductance = (1 - power) / (at ** (1 - power) + (1 - at) ** (1 - power))
    return ff.Problem(ff.unit_interval(20), ff.Caputo(1), **data), conductance


CASES = {
    "checkerboard 10": lambda: (checkerboard(10), sqrt(10)),
    "checkerboard 100": lambda: (checkerboard(0.01), 0.1),
    "at a wall": lambda: degenerate(0.75, 0),
    "inside a cell": lambda: degenerate(0.8, 0.4137),
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate(case):
    problem, exact = CASES[case]()
    solution = ff.solve(problem, 1e4)
    assert 0.8 < solution.space_error(RIGHT)[0] / abs(solution.observe(RIGHT)[0] / exact - 1) < 3


@pytest.mark.parametrize("case", CASES)
def test_the_mesh_is_graded_towards_the_singularity(case):
    problem, exact = CASES[case]()
    solution = ff.solve(problem, 1e4, space_tol=0.02, goals=[RIGHT])
    assert solution.observe(RIGHT) == pytest.approx(exact, rel=0.02)
    assert solution.stats.unknowns < 5000 and solution.stats.meshes <= 6


@pytest.mark.slow
def test_a_contrast_of_300():
    solution = ff.solve(checkerboard(300, 16), 100, space_tol=0.2, goals=[RIGHT])
    assert solution.observe(RIGHT) == pytest.approx(sqrt(300), rel=0.2)


@pytest.mark.slow
def test_a_contrast_that_no_mesh_can_follow():
    solution = ff.solve(checkerboard(1e4, 16), 100)
    with pytest.warns(ff.AccuracyWarning, match="may be far above its estimate"):
        assert solution.space_error(RIGHT) > 0.5 * (solution.observe(RIGHT) / 100 - 1)
    with pytest.warns(ff.AccuracyWarning, match="space_tol = 0.5 was not met"):
        ff.solve(checkerboard(1e4, 4), 100, space_tol=0.5, goals=[RIGHT])
