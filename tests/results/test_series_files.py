"""What ParaView finds in a series, after a first run, a rerun, a failure and a resumed run."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh
from vtkmodules.vtkCommonCore import reference

import fracfem as ff
from fracfem.results.series import SeriesWriter
from oracles import SELF
from support import contents, full_disk, run_code

# `released_run` up to its second time, as a version that wrote appended data left it on 2 ranks.
RELEASED = Path(__file__).parent / "released_series"
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
PARAVIEW_SCRIPT = """
import json, sys
from paraview import servermanager, simple
found = {}
for path in sys.argv[1:]:
    reader = simple.PVDReader(FileName=path)
    integral = simple.IntegrateVariables(Input=reader)
    found[path] = []
    for t in list(reader.TimestepValues):
        integral.UpdatePipeline(t)
        total = servermanager.Fetch(integral).GetPointData().GetArray("u").GetValue(0)
        found[path].append([t, reader.GetDataInformation().GetNumberOfCells(), total])
json.dump(found, open("found.json", "w"))
"""


def sealed(domain, initial=1):
    return ff.Problem(domain, ff.Caputo(0.5), initial=initial, boundary=ff.Neumann(0))


def released_run(folder):
    problem = sealed(ff.Domain(mirrored_mesh("tetrahedron", True)), lambda x: 1 + x[0])
    saving = ff.Checkpoint(folder / "run.ckpt", steps=1)
    return ff.evolve(problem, [1, 2, 3, 4], method=ff.L1(4), checkpoint=saving, write=folder / "u.pvd")


def frames(path):
    reader = pyvista.get_reader(path)
    for t in reader.time_values:
        reader.set_active_time_value(t)
        yield t, reader.read()[0]


def mirrored_mesh(cell, is_mirrored):
    """The unit box. The mirror turns each cell inside out."""
    if cell == "interval":
        box = mesh.create_unit_interval(SELF, 2)
    elif cell in ("triangle", "quadrilateral"):
        box = mesh.create_unit_square(SELF, 2, 2, mesh.CellType[cell])
    else:
        box = mesh.create_unit_cube(SELF, 2, 1, 1, mesh.CellType[cell])
    if is_mirrored:
        box.geometry.x[:, 0] = 1 - box.geometry.x[:, 0]
    return box


def write_field(path, V, formula, times=(0.0,)):
    u = fem.Function(V)
    u.interpolate(formula)
    SeriesWriter(path, V, np.array(times)).write_all([u] * len(times))


def test_a_piece_is_plain_xml(tmp_path):
    ff.solve(sealed(ff.unit_square(16, SELF)), 0.1).write(tmp_path / "u.pvd")
    piece = ElementTree.parse(tmp_path / "u_series/000000_0.vtu")
    assert piece.find(".//AppendedData") is None
    assert piece.find(".//Piece").get("NumberOfCells") == "512"


def test_refined_tetrahedra_have_the_volume_of_their_cube(tmp_path):
    cube = ff.unit_cube(2, SELF).mesh
    cube.topology.create_entities(1)
    ((_, grid),) = frames(ff.solve(sealed(ff.Domain(mesh.refine(cube)[0])), 0.1).write(tmp_path / "u.pvd"))
    assert grid.integrate_data()["u"] == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_cells_are_positive_and_keep_their_field(tmp_path, cell, is_mirrored):
    box = mirrored_mesh(cell, is_mirrored)
    dim = box.topology.dim
    for family, degree in [("P", 1), ("P", 2), ("P", 3), ("P", 4), ("DG", 1), ("DG", 3)]:

        def polynomial(x, degree=degree):
            return (x[0] + 0.5 * x[1] - 0.7 * x[2]) ** degree

        write_field(tmp_path / "u.pvd", fem.functionspace(box, (family, degree)), polynomial)
        ((_, grid),) = frames(tmp_path / "u.pvd")
        for index in range(grid.n_cells):
            piece = grid.GetCell(index)
            nodes = [piece.GetPointId(i) for i in range(piece.GetNumberOfPoints())]
            places = np.zeros((4, 3))
            weights = np.zeros(len(nodes))
            for x, step in zip(places, 0.1 * np.eye(4, 3, -1), strict=True):
                piece.EvaluateLocation(reference(0), np.add((0.13, 0.29, 0.41), step), x, weights)
                assert weights @ grid["u"][nodes] == pytest.approx(polynomial(x), abs=1e-12)
            assert np.linalg.det((places[1:] - places[0])[:dim, :dim]) > 0
        assert grid.compute_cell_sizes()[("Length", "Area", "Volume")[dim - 1]].sum() == pytest.approx(1)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraview_reads_all_cells_times_and_values(tmp_path):
    """The integrals are those of linear fields, which VTK's subdivision of a cell leaves exact."""
    expected = {}
    for cell in CELLS:
        box = mirrored_mesh(cell, True)
        count = box.topology.index_map(box.topology.dim).size_local
        for degree in (1, 2, 3, 4):
            name = f"{cell}{degree}.pvd"
            write_field(
                tmp_path / name, fem.functionspace(box, ("P", degree)), lambda x: 1 + x[0], (0.0, 0.5)
            )
            expected[name] = [[0, count, 1.5], [0.5, count, 1.5]]
    # libexpat treats long texts differently. Noise keeps this mesh from shrinking.
    square = mesh.create_unit_square(SELF, 300, 300)
    x = square.geometry.x[:, :2]
    x += 1e-3 * x * (1 - x) * np.random.default_rng(0).random(x.shape)
    write_field(tmp_path / "large.pvd", fem.functionspace(square, ("DG", 2)), lambda x: 1 + x[0], (0.0, 0.5))
    assert (tmp_path / "large_series/000000_0.vtu").stat().st_size > 2e7
    expected["large.pvd"] = [[0, 180_000, 1.5], [0.5, 180_000, 1.5]]
    code = """
        import fracfem as ff
        problem = ff.Problem(ff.unit_cube(6), ff.Caputo(0.5), initial=1)
        solution = ff.solve(problem, [0.1, 0.2, 0.4])
        solution.write("ranks.pvd"), solution.to_csv("ranks.csv", ff.Integral())
    """
    run_code(2, code, cwd=tmp_path)
    masses = np.loadtxt(tmp_path / "ranks.csv", delimiter=",", skiprows=1)
    expected["ranks.pvd"] = [[t, 6**4, mass] for t, mass in masses]
    list(released_run(shutil.copytree(RELEASED, tmp_path / "resumed")))
    expected["resumed/u.pvd"] = [[t, 12, 1.5] for t in (1, 2, 3, 4)]

    # ParaView has a Python and an MPI of its own, which must not find ours.
    pvpython = Path(shutil.which("pvpython"))
    (tmp_path / "read.py").write_text(PARAVIEW_SCRIPT)
    environment = {"PATH": f"{pvpython.parent}{os.pathsep}{os.defpath}", "HOME": str(tmp_path)}
    subprocess.run([pvpython, "read.py", *expected], cwd=tmp_path, env=environment, check=True, timeout=200)
    found = json.loads((tmp_path / "found.json").read_text())
    for name, rows in expected.items():
        assert np.array(found[name]) == pytest.approx(np.array(rows), rel=1e-6), name


def test_a_released_series_is_converted_when_it_is_resumed(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    before = dict(frames(tmp_path / "u.pvd"))
    assert before[1].compute_cell_sizes()["Volume"].min() < 0
    assert [snapshot.t for snapshot in released_run(tmp_path)] == [2, 3, 4]
    after = dict(frames(tmp_path / "u.pvd"))
    assert list(after) == [1, 2, 3, 4]
    assert np.array_equal(after[1]["u"], before[1]["u"]) and np.array_equal(after[1].points, before[1].points)
    assert [grid.integrate_data()["u"][0] for grid in after.values()] == pytest.approx([1.5] * 4)
    pieces = contents(tmp_path / "u_series")
    assert not any(b"<AppendedData" in piece for piece in pieces.values())
    assert "000000_1.vtu" in pieces and "000001_1.vtu" not in pieces


@pytest.mark.parametrize("streams", [False, True])
def test_a_rerun_removes_our_stale_pieces_and_nothing_else(tmp_path, streams):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    folder = tmp_path / "u_series"
    problem = sealed(ff.unit_interval(4, SELF))
    pyvista.UnstructuredGrid(pyvista.Cube()).save(folder / "202401_1.vtu")
    shutil.copy(folder / "000000_0.vtu", folder / "000000_0_copy.vtu")
    (folder / "notes.txt").write_text("mine")
    theirs = {
        name: (folder / name).read_bytes() for name in ("202401_1.vtu", "000000_0_copy.vtu", "notes.txt")
    }
    (folder / ".000007_1.vtu.partial").touch()
    (folder / ".frames.staging/earlier").mkdir(parents=True)
    for times in ([1], [1, 2, 3], [5]):
        if streams:
            list(ff.evolve(problem, times, write=tmp_path / "u.pvd"))
        else:
            ff.solve(problem, times).write(tmp_path / "u.pvd")
        ours = {f"{frame:06d}{ending}" for frame in range(len(times)) for ending in (".pvtu", "_0.vtu")}
        assert set(os.listdir(folder)) == ours | set(theirs)
        assert [t for t, _ in frames(tmp_path / "u.pvd")] == times
    assert theirs.items() <= contents(folder).items()


def test_a_failed_rewrite_leaves_the_earlier_series(tmp_path):
    path = tmp_path / "u.pvd"
    ff.solve(sealed(ff.unit_square(4, SELF), 2), [1, 2]).write(path)
    before = contents(tmp_path)
    problem = sealed(ff.unit_square(4, SELF))
    solution = ff.solve(problem, np.arange(1.0, 60))
    for room in (500, 3000):  # The first is too little for a piece, and the second for the list alone.
        with (
            full_disk(room),
            pytest.raises(OSError, match=r"Cannot write .*(0\.vtu)" if room == 500 else "u.pvd"),
        ):
            solution.write(path)
        assert contents(tmp_path) == before

    snapshots = ff.evolve(problem, [1, 2], write=path)
    with full_disk(500), pytest.raises(OSError, match="Cannot write"):
        next(snapshots)
    assert contents(tmp_path) == before

    def interrupted():
        yield solution.at(1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        SeriesWriter(path, solution.at(1).function_space, solution.times).write_all(interrupted())
    assert contents(tmp_path) == before

    (tmp_path / "u_series/000030_0.vtu").mkdir()  # Thirty frames are in place when this rename fails.
    with pytest.raises(OSError, match="Cannot write"):
        solution.write(path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_rewrite_that_fails_on_one_rank_leaves_the_earlier_series(tmp_path, ranks):
    code = """
        from contextlib import nullcontext
        from pathlib import Path
        import pytest
        import fracfem as ff
        from support import contents, full_disk
        square = ff.unit_square(8)
        comm = square.comm
        problem = ff.Problem(square, ff.Caputo(0.5), initial=1)
        second = ff.solve(problem, [3, 4, 5])
        ff.solve(problem, [1, 2]).write("u.pvd")
        Path(f"u_series/000002_{comm.size - 1}.vtu").mkdir(exist_ok=True)
        comm.barrier()
        before = contents(Path())
        for room in (500, None):
            comm.barrier()
            with full_disk(room) if room and comm.rank == 1 else nullcontext():
                with pytest.raises(OSError, match="Cannot write"):
                    second.write("u.pvd")
            comm.barrier()
            assert contents(Path()) == before
    """
    run_code(ranks, code, cwd=tmp_path, timeout=100)


def test_processes_that_write_the_same_paths_do_not_disturb_each_other(tmp_path):
    code = """
        from mpi4py import MPI
        import fracfem as ff
        problem = ff.Problem(ff.unit_square(4, MPI.COMM_SELF), ff.Caputo(0.5), initial=1)
        solution = ff.solve(problem, range(1, 21))
        MPI.COMM_WORLD.barrier()
        for _ in range(5):
            for snapshot in ff.evolve(problem, range(1, 21), write="streamed.pvd"):
                solution.to_csv("u.csv", ff.Integral())
        for _ in range(10):
            solution.write("u.pvd")
    """
    run_code(2, code, cwd=tmp_path, timeout=100)
    for name in ("u.pvd", "streamed.pvd"):
        assert [(t, grid.n_cells) for t, grid in frames(tmp_path / name)] == [(t, 32) for t in range(1, 21)]
    assert np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1).shape == (20, 2)
    assert not list(tmp_path.rglob(".*"))
