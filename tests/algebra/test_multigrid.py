"""p-multigrid gives the answer of a direct solve, in few iterations. As a script, it runs on any ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import fracfem as ff
from fracfem.algebra import policy
from fracfem.space.system import System
from support import mpirun

HALF = ff.Caputo(0.5)
DIRECT = {"ksp_type": "preonly", "pc_type": "redundant"}
MOST_ITERATIONS = 30  # To 1e-13. On the same small meshes GAMG needs up to 47.


def cube(n, cell=mesh.CellType.tetrahedron, power=1):
    made = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, cell)
    made.geometry.x[:] **= power
    return ff.Domain(made)


def prefer_multigrid(patch):
    patch.setitem(policy._LARGEST_DIRECT, "few", {3: 0})
    patch.setattr(policy, "_LARGEST_GRADED", 0)
    patch.setattr(policy, "_EASY_CONDITION", 0)


@pytest.fixture(autouse=True)
def multigrid(monkeypatch):
    prefer_multigrid(monkeypatch)


def agrees_with_direct(problem, degree, solver, method=None, options=None):
    found, exact = (
        ff.solve(problem, 0.1, space=ff.Galerkin(degree), method=method, tol=1e-10, petsc_options=given)
        for given in (options, DIRECT)
    )
    assert found.stats.solver == solver
    assert found.at(0.1).x.array == pytest.approx(exact.at(0.1).x.array, abs=1e-8)


def test_iterations_are_few():
    for domain, degree, data in [
        (cube(5), 2, {}),
        (cube(2), 2, {}),  # Only one rank has a free vertex.
        (cube(4), 3, {"boundary": ff.Neumann(0)}),
        (cube(4), 3, {"velocity": (6, 2, 0)}),
        (cube(4, power=1.5), 3, {}),
        (cube(3, mesh.CellType.hexahedron), 2, {}),
        (ff.unit_cube(4), 3, {"boundary": {"left": ff.Dirichlet(0)}}),
    ]:
        system = System(ff.Problem(domain, HALF, **data), ff.Galerkin(degree), {})
        exact = np.random.default_rng(0).random(system.size)
        stiffness = system.stiffness_at(0)
        solver = system.solver(1).prepare(1.0, stiffness)
        assert solver.solve(system.mass @ exact + stiffness @ exact) == pytest.approx(exact, abs=1e-9)
        assert system.policy.work.solver.endswith("+ mg")
        assert solver._iterations <= MOST_ITERATIONS, (degree, data)


def test_the_prolongation_keeps_a_linear_function():
    system = System(ff.Problem(cube(3), HALF, boundary=ff.Neumann(0)), ff.Galerkin(3), {})
    nodes = system.V.tabulate_dof_coordinates()[: system.size]
    linear = nodes @ [1, 2, 4]
    is_vertex = np.isclose(3 * nodes, np.round(3 * nodes)).all(axis=1)
    prolongation = system.policy.prolongation()
    coarse, fine = prolongation.createVecs()
    coarse.array[:] = linear[is_vertex]
    prolongation.mult(coarse, fine)
    assert fine.array == pytest.approx(linear, abs=1e-13)


def test_each_solver_agrees_with_a_direct_one():
    domain = cube(3)
    linear = ff.Problem(domain, HALF, initial=1, boundary=ff.Dirichlet(lambda x: x[0]))
    varying = ff.Problem(domain, HALF, initial=1, diffusivity=ff.Separable(lambda t: 1 + 9 * t, 1))
    semilinear = ff.Problem(domain, HALF, initial=1, reaction=lambda u: -u * u)
    agrees_with_direct(linear, 2, "cg + mg")
    agrees_with_direct(varying, 2, "cg + mg", ff.GradedL1(6))
    agrees_with_direct(semilinear, 2, "Newton + gmres + mg", ff.L1(4))
    agrees_with_direct(semilinear, 2, "gmres + mg", ff.RadauCQ(2, 4))


def test_few_or_no_free_vertices():
    agrees_with_direct(ff.Problem(cube(2), HALF, initial=1), 3, "cg + mg")
    agrees_with_direct(ff.Problem(cube(1), HALF, initial=1), 3, "cg + gamg")


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ({"pc_type": "gamg"}, "cg + gamg"),
        ({"pc_gamg_threshold": 0.01}, "cg + gamg"),
        ({"mg_levels_ksp_max_it": 3}, "cg + gamg"),
        ({"pc_mg_cycle_type": "w"}, "cg + gamg"),
        ({"ksp_type": "gmres"}, "gmres + mg"),
    ],
    ids=str,
)
def test_options_keep_their_meaning(options, solver):
    agrees_with_direct(ff.Problem(cube(3), HALF, initial=1), 2, solver, options=options)


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    mpirun(ranks, __file__)


if __name__ == "__main__":
    prefer_multigrid(pytest.MonkeyPatch())
    test_iterations_are_few()
    test_the_prolongation_keeps_a_linear_function()
    # Whole runs take many reductions, which are slow with more ranks than cores.
    if MPI.COMM_WORLD.size == 2:
        test_each_solver_agrees_with_a_direct_one()
        test_few_or_no_free_vertices()
