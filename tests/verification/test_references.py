"""A study does not depend on the unit of length, and refuses a reference that cannot serve."""

import json
from dataclasses import replace

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx.mesh import create_mesh
from scipy.spatial import Delaunay

import fracfem as ff
from support import run_code

ROD = ff.Problem(ff.unit_interval(64), ff.Caputo(0.5), initial=1)


@pytest.mark.parametrize(
    ("shape", "norm", "degree"),
    [("interval", "L2", 2), ("interval", "H1", 1), ("rectangle", "L2", 1), ("rectangle", "Linf", 1)],
)
def test_a_relative_error_has_no_unit(shape, norm, degree):
    def errors(size, start=0):
        if shape == "interval":
            *meshes, fine = (ff.interval([start, start + size], n) for n in (8, 16, 32, 256))
        else:
            *meshes, fine = (ff.rectangle((start, 0), (start + size, size / 2), n) for n in (3, 5, 16))
        problem = ff.Problem(fine, ff.Caputo(0.5), initial=1, diffusivity=size**2)
        options = {"space": ff.Galerkin(degree), "norm": norm, "relative": True}
        return ff.convergence_study(problem, 0.1, meshes=meshes, reference=fine, **options).errors

    np.testing.assert_allclose([errors(1e-6), errors(1e-9), errors(1e4, 5e6)], [errors(1)] * 3, rtol=1e-4)


@pytest.mark.parametrize("ends", [[0, 2], [0, 0.5], [0, 1.001], [0.002, 1.002]])
def test_a_reference_on_another_interval_is_refused(ends):
    for options in ({"meshes": [8, 16]}, {"steps": [4, 8], "method": ff.L1}):
        with pytest.raises(ValueError, match="another domain"):
            ff.convergence_study(ROD, 0.1, reference=ff.interval(ends, 256), **options)


def test_a_reference_on_another_plane_domain_is_refused():
    square = replace(ROD, domain=ff.unit_square(2))
    for other in (ff.rectangle((0, 0), (1, 1.01), 16), ff.rectangle((0, 0), (2, 0.5), 16), ROD.domain):
        with pytest.raises(ValueError, match="another domain"):
            ff.convergence_study(square, 0.1, meshes=[2, 4], reference=other)


def disc(rings, radius=1):
    angles = [np.pi * np.arange(6 * k) / (3 * k) for k in range(1, rings + 1)]
    points = np.vstack([[0, 0], *(len(a) / (6 * rings) * np.c_[np.cos(a), np.sin(a)] for a in angles)])
    geometry = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    cells = Delaunay(points).simplices.astype(np.int64)
    return ff.Domain(create_mesh(ROD.domain.comm, cells, geometry, radius * points))


def test_meshes_of_one_disc_may_differ_by_slivers_but_not_by_their_radius():
    meshes = [disc(3), disc(6)]
    problem = replace(ROD, domain=meshes[0])
    assert ff.convergence_study(problem, 1, meshes=meshes, reference=disc(24)).rates == pytest.approx(
        2, abs=0.1
    )
    for radius in (0.98, 1.02):
        with pytest.raises(ValueError, match="another domain"):
            ff.convergence_study(problem, 1, meshes=meshes, reference=disc(24, radius))


@pytest.mark.parametrize("reference", [32, 64, None])
def test_a_reference_that_is_not_finer_is_refused(reference):
    reference = reference or ff.solve(ROD, 0.1)
    with pytest.raises(ValueError, match="no finer"):
        ff.convergence_study(ROD, 0.1, meshes=[16, 32, 64], reference=reference)


@pytest.mark.parametrize("norm", ["L2", "H1"])
def test_a_reference_that_is_hardly_finer_draws_a_warning(norm):
    with pytest.warns(ff.AccuracyWarning, match="no more accurate"):
        ff.convergence_study(ROD, 0.1, meshes=[32, 64], reference=70, norm=norm)


def test_a_higher_degree_on_the_same_mesh_can_serve():
    cubic = ff.solve(ROD, 0.1, space=ff.Galerkin(3), tol=1e-11)
    errors, exact = (
        ff.convergence_study(ROD, 0.1, meshes=[32, 64], reference=each).errors for each in (cubic, None)
    )
    np.testing.assert_allclose(errors, exact, rtol=5e-3)


def test_a_reference_from_given_steps_is_measured():
    def errors(method):
        reference = method and ff.solve(ROD, 1, method=method)
        return ff.convergence_study(
            ROD, 1, steps=[20, 40], method=lambda n: ff.BDF(2, n), reference=reference
        ).errors

    np.testing.assert_allclose(errors(ff.RadauCQ(3, 20)), errors(None), rtol=1e-3)
    with pytest.warns(ff.AccuracyWarning, match="no more accurate"):
        errors(ff.BDF(2, 100))
    for method in (ff.BDF(2, 40), ff.BDF(2, 30)):
        with pytest.raises(ValueError, match="too coarse in time"):
            errors(method)


def test_a_reference_of_another_order_or_time_is_refused():
    other = replace(ROD, derivative=ff.Caputo(0.6))
    cases = [
        (ff.ExactSolution(other), "order 0.6"),
        (other, "order 0.6"),
        (ff.solve(ROD, 0.5), "ends at t = 0.5"),
    ]
    for reference, words in cases:
        with pytest.raises(ValueError, match=words):
            ff.convergence_study(ROD, 1, meshes=[4, 8], reference=reference)


def test_one_to_three_ranks_agree():
    code = """
        import json
        from mpi4py import MPI
        import fracfem as ff

        def errors(comm, size):
            coarse, finer, fine = (ff.rectangle((0, 0), (size, size), n, comm=comm) for n in (1, 4, 11))
            wide = ff.rectangle((0, 0), (2 * size, size / 2), 11, comm=comm)
            data = {"initial": 1, "diffusivity": size**2, "boundary": {"left": ff.Dirichlet(0)}}
            problem = ff.Problem(fine, ff.Caputo(0.5), **data)
            options = {"meshes": [coarse, finer], "steps": [4, 8], "method": {"L1": ff.L1}, "relative": True}
            try:
                ff.convergence_study(problem, 1, reference=wide, **options)
            except ValueError:
                options["reference"] = fine
                studies = [ff.convergence_study(problem, 1, norm=n, **options) for n in ("H1", "Linf")]
                return [study["L1"].errors.tolist() for study in studies]

        world = MPI.COMM_WORLD
        found = world.gather([errors(world, 1e-6), errors(world.Split(world.rank // 2), 1)])
        if found:
            print(json.dumps(sum(found, [])))
    """
    *others, alone = json.loads(run_code(3, code).stdout)
    np.testing.assert_allclose(others, [alone] * 5, rtol=1e-7)
