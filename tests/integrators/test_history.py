from functools import partial

import numpy as np
import pytest

import fracfem as ff
from oracles import GAMMA, SELF, distance

pytestmark = pytest.mark.slow

SCHEMES = [
    *(partial(ff.BDF, order) for order in range(1, 7)),
    *(ff.L1, ff.L12, ff.GradedL1, ff.Alikhanov, ff.CrankNicolson, ff.PetrovGalerkin),
]


def name(scheme):
    return repr(scheme(1))


@pytest.mark.parametrize("scheme", SCHEMES, ids=name)
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.95, 1])
def test_compressed_agrees_with_full(scheme, alpha):
    problem = ff.Problem(
        ff.unit_square(6, SELF), ff.Caputo(alpha), initial=GAMMA, source=ff.Separable(np.cos, 1)
    )
    full, compressed = (
        ff.solve(problem, [0.3337, 1], method=scheme(701, history=h)) for h in ("full", "compressed")
    )
    assert full.stats.history_vectors == 701 > compressed.stats.history_vectors
    assert max(distance(compressed.at(t), full.at(t)) for t in full.times) < 1e-9


def test_100000_steps_hold_at_most_100_vectors_and_stay_accurate():
    problem = ff.Problem(ff.unit_interval(8, SELF), ff.Caputo(0.5), initial=ff.PointDelta(0.4))
    solution = ff.solve(problem, 1, method=ff.BDF(6, 100_000))
    assert solution.stats.history_vectors <= 100
    assert (solution.stats.linear_solves, solution.stats.factorisations) == (100_000, 1)
    assert distance(solution.at(1), ff.solve(problem, 1, tol=1e-12).at(1)) < 1e-9


@pytest.mark.parametrize("scheme", [*SCHEMES[1::4], *SCHEMES[6:]], ids=name)
@pytest.mark.parametrize("options", [None, {"pc_type": "jacobi", "ksp_rtol": 1e-5}])
def test_no_flux_conserves_mass(scheme, options):
    problem = ff.Problem(ff.unit_square(8, SELF), ff.Caputo(0.6), initial=GAMMA, boundary=ff.Neumann())
    solution = ff.solve(
        problem, [0, 0.123, 1], method=scheme(200, history="compressed"), petsc_options=options
    )
    assert solution.observe(ff.Integral()) == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize(("shape", "n"), [(ff.unit_interval, 50), (ff.unit_square, 16), (ff.unit_cube, 6)])
@pytest.mark.parametrize("history", ["full", "compressed"])
def test_lumped_bdf1_keeps_a_point_mass_non_negative(shape, n, history):
    domain = shape(n, SELF)
    problem = ff.Problem(domain, ff.Caputo(0.8), initial=ff.PointDelta([0.41] * domain.mesh.topology.dim))
    times, method = np.linspace(0, 1e-4, 8), ff.BDF(1, 100, history=history)
    lowest = {
        space: min(
            snapshot.u.x.array.min() for snapshot in ff.evolve(problem, times, space=space, method=method)
        )
        for space in (ff.LumpedMass(), ff.Galerkin())
    }
    assert lowest[ff.LumpedMass()] >= 0 > lowest[ff.Galerkin()]


def test_a_graded_grid_reuses_factorisations():
    problem = ff.Problem(ff.unit_square(48, SELF), ff.Caputo(0.5), initial=GAMMA)
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    reused, fresh = (ff.solve(problem, 0.1, method=ff.GradedL1(100), petsc_options=o) for o in (None, direct))
    assert reused.stats.factorisations < 50 < fresh.stats.factorisations
    assert distance(reused.at(0.1), fresh.at(0.1)) < 1e-10


def test_a_separable_source_is_assembled_once():
    def calls(steps):
        seen = []
        source = ff.Separable(np.exp, lambda x: seen.append(1) or x[0])
        ff.solve(
            ff.Problem(ff.unit_interval(8, SELF), ff.Caputo(0.5), source=source), 1, method=ff.BDF(3, steps)
        )
        return len(seen)

    assert calls(10) == calls(100) > 0
