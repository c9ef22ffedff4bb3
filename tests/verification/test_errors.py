"""Errors by Parseval's identity, against quadrature, and their truncation."""

import numpy as np
import pytest
from scipy import special

import fracfem as ff
from fracfem.verification import ExactSolution, convergence_study
from fracfem.verification import exact as exact_module

pytestmark = pytest.mark.slow

SHAPES = {1: ff.unit_interval, 2: ff.unit_square, 3: ff.unit_cube}


@pytest.mark.parametrize(
    ("dim", "degree", "wave", "norm"),
    [
        (1, 1, np.sin, "H1"),
        (1, 3, np.cos, "L2"),
        (2, 1, np.cos, "L2"),
        (2, 2, np.sin, "H1"),
        (3, 1, np.cos, "H1"),
        (3, 1, np.sin, "L2"),
    ],
)
def test_the_error_agrees_with_quadrature(dim, degree, wave, norm):
    numbers = np.array([1, 2, 1][:dim])  # Unequal, so that swapped axes would show.

    def u(x, t):
        decay = special.erfcx(np.pi**2 * (numbers @ numbers) * t**0.5)
        return decay * np.prod(wave(np.pi * numbers[:, None] * x[:dim]), axis=0)

    boundary = ff.Dirichlet(0) if wave is np.sin else ff.Neumann(0)
    problem = ff.Problem(SHAPES[dim](6), ff.Caputo(0.5), initial=lambda x: u(x, 0), boundary=boundary)
    options = {"space": ff.Galerkin(degree), "norm": norm, "relative": True}
    expected = convergence_study(problem, 0.1, meshes=[2, 6], reference=u, **options).errors[-1]
    error = ExactSolution(problem).error(ff.solve(problem, 0.1, space=options["space"]), 0.1, norm, True)
    assert error == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("norm", ["L2", "H1"])
def test_the_truncation_covers_the_true_miss_at_a_kink(norm):
    """A point source ends as a tent with exact nodal values, so the error is a small tent in one cell."""
    problem = ff.Problem(ff.unit_interval(64), ff.Caputo(1), source=ff.PointDelta((20 + 0.3) / 64))
    error, h = ExactSolution(problem).error(ff.solve(problem, 10), 10, norm), 1 / 64
    square = (0.21 * h) ** 2 * h / 3 + (0.21 * h if norm == "H1" else 0)
    assert abs(error - square**0.5) <= error.truncation <= 2e-3 * error


def test_infinite_norms_are_refused():
    problem = ff.Problem(ff.unit_square(4), ff.Caputo(0.5), initial=ff.PointDelta((0.3, 0.4)))
    exact, solution = ExactSolution(problem), ff.solve(problem, 0.1)
    with pytest.raises(ValueError, match="H1 norm of the exact solution is infinite"):
        exact.error(solution, 0.1, "H1")
    with pytest.raises(ValueError, match="infinite at t = 0"):
        exact.error(solution, 0)
    with pytest.raises(ValueError, match="must be on a unit_square"):
        exact.error(ff.solve(ff.Problem(ff.unit_interval(4), ff.Caputo(0.5), initial=1), 0.1), 0.1)


def test_too_few_modes_draw_a_warning(monkeypatch):
    monkeypatch.setitem(exact_module._MAX_MODES, 2, 128)
    problem = ff.Problem(ff.unit_square(4), ff.Caputo(1), initial=ff.PointDelta((0.3, 0.4)))
    with pytest.warns(ff.AccuracyWarning, match="converges too slowly"):
        ExactSolution(problem).error(ff.solve(problem, 1e-7), 1e-7)
    with pytest.warns(ff.AccuracyWarning, match="was not met"):
        ExactSolution(problem).at(1e-7)
