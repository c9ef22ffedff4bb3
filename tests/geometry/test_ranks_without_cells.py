"""Meshes of fewer cells than ranks, or of cells with no neighbours. As a script, it runs on any ranks."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fracfem as ff
from support import mpirun

WORLD = MPI.COMM_WORLD


def islands(count, folder):
    """Triangles of area 1/2 that do not touch."""
    corners = [(2 * i + x, y) for i in range(count) for x, y in ((0, 0), (1, 0), (0, 1))]
    nodes = [f"{number}, {x}, {y}" for number, (x, y) in enumerate(corners, 1)]
    cells = [f"{i + 1}, {3 * i + 1}, {3 * i + 2}, {3 * i + 3}" for i in range(count)]
    if WORLD.rank == 0:
        (folder / "a.inp").write_text("\n".join(["*Node", *nodes, "*Element, type=DC2D3", *cells, ""]))
    return ff.read_mesh(folder / "a.inp")


def check_sealed_bodies_keep_their_mass(folder):
    for domain, measure in [
        (ff.unit_interval(1), 1),
        (ff.interval([0, 1, 3], 1, regions=["core", "shell"]), 3),
        (ff.unit_square(1), 1),
        (ff.box((0, 0, 0), (1, 2, 3), 1), 6),
        (islands(1, folder), 0.5),
        (islands(40, folder), 20),
    ]:
        solution = ff.solve(ff.Problem(domain, ff.Caputo(0.5), initial=1, boundary=ff.Neumann(0)), 1)
        assert solution.observe(ff.Integral()) == pytest.approx([measure], rel=1e-9)
        solution.write(folder / "u.pvd")
        if WORLD.rank == 0:
            import pyvista

            grid = pyvista.read(folder / "u.pvd")[0]
            assert grid.n_cells == domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global
            np.testing.assert_allclose(grid["u"], 1, rtol=1e-8)
        WORLD.Barrier()


def check_ghosts_cover_the_interior_facets():
    length = fem.assemble_scalar(fem.form(1 * ufl.dS(ff.unit_square(2).mesh)))
    assert WORLD.allreduce(length) == pytest.approx(2 + 2 * np.sqrt(2))


def check_one_cell_is_refined():
    """At α = 1 the sine decays as exp(−π² t)."""
    problem = ff.Problem(ff.unit_interval(1), ff.Caputo(1), initial=lambda x: np.sin(np.pi * x[0]))
    mass = ff.solve(problem, 0.1, space_tol=1e-4).observe(ff.Integral())
    assert mass == pytest.approx([2 / np.pi * np.exp(-(np.pi**2) / 10)], rel=2e-4)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_without_cells(ranks, tmp_path):
    assert mpirun(ranks, "-W", "error::UserWarning", __file__, tmp_path).stdout == ""


if __name__ == "__main__":
    check_sealed_bodies_keep_their_mass(Path(sys.argv[1]))
    check_ghosts_cover_the_interior_facets()
    check_one_cell_is_refined()
