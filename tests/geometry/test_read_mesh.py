"""Files of every kind give the right cells and groups."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from fracfem.geometry.readers import read_mesh
from geometry.meshes import samples
from geometry.meshes.samples import FIXTURES, SQUARE, gmsh_text, measure

pytestmark = pytest.mark.slow


def by_name(found):
    return pytest.mark.parametrize("sample", list(found), ids=lambda sample: sample.path.name)


@by_name([*samples.written_by_gmsh(), *samples.shipped()])
def test_committed_files(sample, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    sample.check(read_mesh(sample.path))


@by_name(samples.from_other_projects())
def test_files_of_other_projects(sample):
    sample.check(read_mesh(sample.path))


def test_generated_files(tmp_path, capfd):
    for sample in samples.generated(tmp_path):
        capfd.readouterr()
        sample.check(read_mesh(str(sample.path), MPI.COMM_SELF))
        assert capfd.readouterr() == ("", ""), sample.path


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("name", ["grid.vtk", "grid.vtu"])
@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.int64])
def test_files_that_vtk_itself_writes(name, binary, dtype, tmp_path):
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TRIANGLE: np.array(samples.HALVES)}, SQUARE)
    # Legacy VTK would store active scalars of one byte as colours.
    grid.cell_data.set_array(np.array([3, 4], dtype), "material")
    grid.cell_data.active_scalars_name = None if dtype == np.uint8 else "material"
    grid.point_data.active_normals = np.tile([0.0, 0, 1], (4, 1))
    grid.save(tmp_path / name, binary=binary)
    samples.Sample(tmp_path / name, 2, 2, {3: 1, 4: 1}).check(read_mesh(tmp_path / name))


def test_scale_multiplies_the_coordinates():
    domain = read_mesh(FIXTURES / "plate_41.msh", scale=1e-6)
    assert domain.mesh.geometry.x.max(axis=0) == pytest.approx([3e-6, 1e-6, 0], rel=1e-12, abs=0)


def test_an_abaqus_instance_is_moved_into_place(tmp_path):
    (tmp_path / "part.inp").write_text(samples.ABAQUS)
    assert read_mesh(tmp_path / "part.inp").mesh.geometry.x.min(axis=0).tolist() == [5, 0, 0]


def test_forms_integrate_over_a_curved_cell_and_its_boundary():
    domain = read_mesh(FIXTURES / "hexahedron20.msh")
    mesh = domain.mesh
    ds = ufl.ds(mesh, subdomain_data=dmesh.meshtags(mesh, 2, domain.boundaries["end"], 1))
    height = ufl.SpatialCoordinate(mesh)[2]
    # ∫ (1 + x²)² / 2 over the body, and ∫ z over the end, which is 1 wide and 2 high.
    assert fem.assemble_scalar(fem.form(height * ufl.dx + height * ds(1))) == pytest.approx(14 / 15 + 2)


def test_long_runs_of_elements_in_format_22(tmp_path):
    points = [[x, 0, 0] for x in range(3001)]
    (tmp_path / "bar.msh").write_text(
        gmsh_text(points, [(1, 1 + (i > 2500), i, i + 1) for i in range(1, 3001)])
    )
    domain = read_mesh(tmp_path / "bar.msh")
    assert [measure(domain.mesh, domain.regions[tag]) for tag in (1, 2)] == pytest.approx([2500, 500])


def test_tagged_elements_that_are_not_facets_give_a_warning(tmp_path):
    elements = [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4), (1, 7, 2, 4), (1, 8, 1, 3)]
    (tmp_path / "crossed.msh").write_text(gmsh_text(SQUARE, elements))
    with pytest.warns(UserWarning, match="crossed.msh.*boundaries 7 are not facets"):
        assert list(read_mesh(tmp_path / "crossed.msh").boundaries) == [8]
