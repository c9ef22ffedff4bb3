"""The error in space is `h^(2−s) t^(−α)` for data in H^(−s), and h² uniformly in t for smooth data."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_mesh
from scipy.spatial import Delaunay

import fracfem as ff
from fracfem.verification import ExactSolution, convergence_study

pytestmark = pytest.mark.slow


def smooth(x):
    return x[0] * (1 - x[0]) * x[1] * (1 - x[1])


def jump(x):
    return 1.0 * (x[0] < 0.43)


CURVE = ff.CurveDelta([(0.21, 0.17), (0.83, 0.36), (0.44, 0.79)], closed=True)
# Several points average out where each falls in its cell, which differs from mesh to mesh.
POINTS = [ff.PointDelta(point) for point in 0.1 + 0.8 * np.random.default_rng(1).random((12, 2))]
CASES = {
    "smooth": ({"initial": smooth}, "ritz", 2),
    "jump": ({"initial": jump}, "l2", 2),
    "jumping source": ({"source": jump}, "l2", 2),
    "curve": ({"initial": CURVE}, "l2", 1.5),
    "points": ({"initial": POINTS}, "l2", 1),
}


def scattered_square(n):
    """Delaunay triangles of a shaken grid. No two of these meshes are nested."""
    points = np.mgrid[0 : n + 1, 0 : n + 1].reshape(2, -1).T / n
    points += (points % 1 > 0) * np.random.default_rng(n).uniform(-0.3, 0.3, points.shape) / n
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return ff.Domain(
        create_mesh(MPI.COMM_WORLD, Delaunay(points).simplices.astype(np.int64), element, points)
    )


@pytest.fixture(scope="module")
def scattered():
    return [scattered_square(n) for n in (7, 25, 110)]


@pytest.mark.parametrize("case", CASES)
def test_rates_against_the_series(case):
    data, projection, rate = CASES[case]
    problem = ff.Problem(ff.unit_square(1), ff.Caputo(0.5), **data)
    study = convergence_study(problem, 0.1, meshes=[12, 48], space=ff.Galerkin(projection=projection))
    assert study.expected_rate == rate
    assert study.rates[0] == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize("case", CASES)
def test_rates_on_unstructured_meshes(case, scattered):
    data, projection, rate = CASES[case]
    problem, space = ff.Problem(scattered[0], ff.Caputo(0.5), **data), ff.Galerkin(projection=projection)
    study = convergence_study(problem, 0.1, meshes=scattered[:2], space=space, reference=scattered[2])
    assert study.expected_rate == rate
    assert study.rates[0] == pytest.approx(rate, abs=0.2)


@pytest.mark.parametrize("alpha", [0.4, 0.8])
@pytest.mark.parametrize(
    ("initial", "projection", "power"),
    [
        (lambda x: x[0] * (1 - x[0]), "ritz", 0),
        (jump, "l2", 3 / 4),
        (ff.PointDelta(0.4321), "l2", 1),
    ],
)
def test_growth_of_the_error_towards_time_zero(alpha, initial, projection, power):
    """It grows like t^(−α power). A jump is almost in H^½, which takes a quarter off the power for L²."""
    problem = ff.Problem(ff.unit_interval(2000), ff.Caputo(alpha), initial=initial)
    times = np.array([1e-4, 1e-3]) ** (1 / alpha)
    solution, exact = (
        ff.solve(problem, times, space=ff.Galerkin(projection=projection)),
        ExactSolution(problem),
    )
    early, late = (exact.error(solution, t) for t in times)
    assert np.log10(early / late) == pytest.approx(power, abs=0.05)
