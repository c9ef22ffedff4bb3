"""What carries over to a refined mesh, what is refused, and where the loop stops."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy import special

import fracfem as ff
import rough
from fracfem.algebra import storage
from fracfem.geometry.cells import outer_facets, spanned_measure
from fracfem.geometry.refinement import Leaves
from fracfem.solve import Job

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NO_POINTS = np.zeros((0, 3))


def at_random(domain, rounds):
    leaves, random = Leaves.of(domain).leaves, np.random.default_rng(0)
    for _ in range(rounds):
        counts = 3 * (random.random(len(leaves.cells)) < 0.2)
        leaves = leaves.bisected(counts, 0 * counts, NO_POINTS)
    return leaves.distributed().domain


def area(domain, facets):
    dim = domain.mesh.topology.dim - 1
    x = domain.mesh.geometry.x[dmesh.entities_to_geometry(domain.mesh, dim, facets)]
    return spanned_measure(x[:, 1:] - x[:, :1]).sum() / max(dim, 1)


@pytest.mark.parametrize("shape", [ff.unit_interval, ff.unit_square, ff.unit_cube])
def test_refined_meshes_conform_and_keep_their_sides(shape):
    given = shape(3)
    x = given.mesh.geometry.x[:, : given.mesh.topology.dim]
    x += 0.2 * x * (1 - x) * np.random.default_rng(1).standard_normal(x.shape)
    domain = at_random(given, 3)
    assert len(domain.mesh.geometry.x) > 2 * len(x)
    # A hanging node would leave facets in the interior with a cell on one side only.
    assert area(domain, outer_facets(domain.mesh)) == pytest.approx(len(given.boundaries))
    assert [area(domain, facets) for facets in domain.boundaries.values()] == pytest.approx(
        [1] * 2 * x.shape[1]
    )
    left = dmesh.compute_midpoints(domain.mesh, x.shape[1] - 1, domain.boundaries["left"])
    assert not left[:, 0].any()


def test_curved_cells_keep_their_shape():
    """One triangle, with a parabola that adds 2/3 · 0.2 to its area."""
    x = np.array([(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.5), (0.5, -0.2)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    given = ff.Domain(dmesh.create_mesh(MPI.COMM_WORLD, np.arange(6)[None], element, x))
    leaves = Leaves.of(given).leaves.bisected(np.array([2]), np.array([9]), np.array([[0.3, 0, 0]]))
    mesh = leaves.distributed().domain.mesh
    assert fem.assemble_scalar(fem.form(1 * ufl.dx(mesh))) == pytest.approx(0.5 + 0.4 / 3)


def test_groups_measures_and_functions_carry_over():
    rough.check_carrying_over()


def slab(**data):
    return ff.Problem(ff.unit_interval(4), ff.Caputo(0.5), **data)


def spike(domain, at):
    return ff.Problem(domain, ff.Caputo(0.5), initial=ff.PointDelta(at))


def with_initial(make):
    square = ff.unit_square(2)
    return ff.Problem(square, ff.Caputo(0.5), initial=make(square.mesh))


@pytest.mark.parametrize(
    ("problem", "times", "options", "says"),
    [
        (lambda: slab(initial=ff.PointDelta(0.3)), [0, 1], {}, "At t = 0, u is a measure"),
        (lambda: slab(initial=1), [0, 1], {"goals": [ff.Flux("left")]}, "At t = 0, Flux.* is infinite"),
        (
            lambda: spike(ff.unit_square(2), (0.3, 0.4)),
            1,
            {"goals": [ff.Probe((0.3, 0.4))]},
            "on a PointDelta",
        ),
        (
            lambda: spike(ff.interval([0, 1], 4, symmetry="spherical"), 0),
            1,
            {"goals": [ff.Probe(0)]},
            "infinite",
        ),
        (lambda: with_initial(ufl.CellDiameter), 1, {}, "cannot carry initial .* CellDiameter"),
        (
            lambda: with_initial(lambda m: fem.Function(fem.functionspace(m, ("RT", 1)))[0]),
            1,
            {},
            "family RT",
        ),
        (slab, 1, {"checkpoint": "unused.ckpt"}, "checkpoint cannot go with space_tol"),
        (slab, 1, {"space_tol": 0}, "space_tol must be"),
        (slab, 1, {"space_tol": None, "goals": [ff.Integral()], "checkpoint": "a"}, "cannot go with goals"),
        (slab, 1, {"goals": []}, "goals must hold"),
        (slab, 1, {"goals": ["left"]}, "Each of goals must be a quantity"),
    ],
)
def test_refusals(problem, times, options, says):
    with pytest.raises((ValueError, TypeError), match=says):
        ff.solve(problem(), times, **{"space_tol": 1e-3, **options})


def error_of_a_probe_on_a_point_mass(x, space_tol):
    """Against 400 terms of the sine series, whose tail is added as an integral."""
    solution = ff.solve(slab(initial=ff.PointDelta(x)), 1, space_tol=space_tol, goals=[ff.Probe(x)])
    k = np.pi * np.arange(1, 401)
    tail = 1 / (np.sqrt(np.pi) * np.pi * k[-1])
    expected = 2 * np.sin(x * k) ** 2 @ special.erfcx(k**2) + tail
    return abs(solution.observe(ff.Probe(x))[0] / expected - 1)


def test_a_probe_on_a_point_mass_inside_a_cell_meets_space_tol():
    assert error_of_a_probe_on_a_point_mass(0.3, 1e-3) < 1e-3


def test_probes_on_a_point_mass_that_are_finite():
    assert error_of_a_probe_on_a_point_mass(0.25, 1e-3) < 1e-3
    assert error_of_a_probe_on_a_point_mass(0.3, 1e-3) < 1e-2

    probe = ff.Probe((0.3, 0.4))
    smoothed = replace(spike(ff.unit_square(2), (0.3, 0.4)), derivative=ff.Caputo(1))
    solution = ff.solve(smoothed, 0.1, space_tol=1e-2, goals=[probe])
    k = np.pi * np.arange(1, 10)
    expected = np.prod([2 * np.sin(x * k) ** 2 @ np.exp(-0.1 * k**2) for x in (0.3, 0.4)])
    assert solution.observe(probe) == pytest.approx(expected, rel=1e-2)


def test_it_stops_at_the_limit_of_unknowns(monkeypatch):
    monkeypatch.setenv("FRACFEM_MAX_UNKNOWNS", "1500")
    with pytest.warns(
        ff.AccuracyWarning, match="space_tol = 1e-06 was not met.*estimated error.*limit is 1500"
    ):
        stats = ff.solve(spike(ff.unit_square(4), (0.3, 0.4)), 0.01, space_tol=1e-6).stats
    assert 500 < stats.unknowns <= 1500 and 1e-6 < stats.space_error_estimate < 0.02


def test_it_stops_at_rounding():
    with pytest.warns(ff.AccuracyWarning, match="space_tol = 1e-15 was not met.*stopped helping"):
        assert ff.solve(slab(initial=1), 1, space_tol=1e-15).stats.unknowns < 5000


def test_it_stops_at_the_limit_of_memory(monkeypatch):
    monkeypatch.setattr(storage, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(storage, "available_memory", lambda: 1e7)
    with pytest.warns(ff.AccuracyWarning, match="was not met.*GB of memory"):
        ff.solve(spike(ff.unit_square(4), (0.3, 0.4)), 0.01, space_tol=1e-6)


def test_a_solve_that_fails_on_a_coarse_mesh_is_tried_on_a_finer_one(monkeypatch):
    compute = Job.compute

    def fussy(job):
        if job.run.system.global_size < 20:
            raise ff.SolverError("The solution blows up.")
        return compute(job)

    monkeypatch.setattr(Job, "compute", fussy)
    assert ff.solve(slab(source=1, velocity=1), 1, space_tol=1e-2).stats.unknowns == 47
