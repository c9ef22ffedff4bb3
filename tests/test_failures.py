"""A failure on one rank ends all of them, with one message."""

import textwrap

import pytest

from support import run_code

PRELUDE = """
import resource, signal
from mpi4py import MPI
import numpy as np
import fracfem as ff

rank = MPI.COMM_WORLD.rank
square, often = ff.unit_square(8), ff.Checkpoint("run.ckpt", steps=2)

def problem(**data):
    return ff.Problem(square, ff.Caputo(0.5), **data)

def fails_on_rank_1(t=1):
    if rank == 1 and t > 0.5:
        raise KeyError("a fault of the user's")
    return 1.0

def in_one_corner(value):
    return lambda x: np.where(x[0] + x[1] < 0.1, value, 1.0)

def fill_the_disk(on):
    ff.solve(problem(initial=1), 1, method=ff.L1(2))  # Compiles the forms first.
    if rank == on:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))
"""
FAILURES = {
    'ff.read_mesh("missing.msh")': "missing.msh",
    "ff.solve(problem(initial=lambda x: fails_on_rank_1()), 1)": "a fault of the user's",
    "ff.solve(problem(source=lambda x, t: fails_on_rank_1(t)), 1, method=ff.L1(9))": "a fault of the user's",
    "ff.solve(problem(source=ff.Separable(fails_on_rank_1, 1)), 1, method=ff.L1(9))": "a fault of the user's",
    "ff.solve(problem(source=ff.Separable(fails_on_rank_1, 1)), 1)": "a fault of the user's",
    "ff.solve(problem(diffusivity=lambda x, t: fails_on_rank_1(t)), 1)": "a fault of the user's",
    "ff.solve(problem(boundary=ff.Dirichlet(lambda x: fails_on_rank_1())), 1)": "a fault of the user's",
    "ff.solve(problem(reaction=lambda u: u * fails_on_rank_1()), 1)": "a fault of the user's",
    "ff.solve(problem(initial=in_one_corner(np.nan)), 1)": "initial is NaN",
    "ff.solve(problem(diffusivity=in_one_corner(-1)), 1)": "diffusivity must be positive",
    "ff.solve(problem(initial=ff.PointDelta((2, 0))), 1)": "outside",
    "ff.solve(problem(initial=1), 1, petsc_options={'pc_type': 'none', 'ksp_max_it': 1})": "solve failed",
    "ff.solve(problem(initial=99, reaction=lambda u: u * u), 1, method=ff.L1(2))": "Newton",
    "square.mesh.geometry.x[:] *= 1 - rank; ff.Domain(square.mesh)": "degenerate",
    "open('file', 'w'); ff.evolve(problem(), 1, write='file/u.pvd')": "Cannot write to the folder",
    "ff.solve(problem(), 1, space=ff.Galerkin(9), method=ff.L1(10**7, history='full'))": "GB",
    "fill_the_disk(1); ff.solve(problem(initial=1), 1).write('u.pvd')": "Cannot write",
    "fill_the_disk(0); ff.solve(problem(), 1, method=ff.L1(9), checkpoint=often)": "Cannot write",
}


def test_every_rank_can_catch_every_failure(tmp_path):
    script = f"""
        mesh_coordinates = square.mesh.geometry.x.copy()
        for code, cause in {FAILURES!r}.items():
            try:
                exec(code)
            except Exception as error:
                assert cause in str(error), (code, error)
            else:
                raise AssertionError(code)
            resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
            square.mesh.geometry.x[:] = mesh_coordinates
            assert MPI.COMM_WORLD.allgather(code) == [code, code]
    """
    run_code(2, PRELUDE + textwrap.dedent(script), cwd=tmp_path, timeout=120)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ('ff.read_mesh("missing.msh")', "FileNotFoundError"),
        ("ff.solve(problem(source=lambda x, t: fails_on_rank_1(t)), 1)", "KeyError: "),
        ("for snapshot in ff.evolve(problem(), [0.6, 1], method=ff.L1(9)): fails_on_rank_1()", "KeyError: "),
    ],
)
def test_an_uncaught_failure_ends_the_job_with_one_message(tmp_path, code, cause):
    result = run_code(2, PRELUDE + code, cwd=tmp_path, check=False, timeout=60)
    assert result.returncode != 0
    assert result.stderr.count(cause) == 1, result.stderr


def test_importing_without_dolfinx_says_how_to_get_it():
    result = run_code(1, "import sys; sys.modules['dolfinx'] = None; import fracfem", check=False)
    assert "ImportError: fracfem needs DOLFINx" in result.stderr and "[fenicsx]" in result.stderr
