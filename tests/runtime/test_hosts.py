"""Hosts with no activated compiler, no writable home, another BLAS, or a launcher that MPI does not know."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

from fracfem.runtime import home
from fracfem.runtime.launch import unjoined_tasks
from support import ENVIRONMENT, mpi_command

IS_CONDA = Path(sys.base_prefix, "conda-meta").is_dir()
INTEGRAL = """if True:
    import fracfem as ff, ufl
    from dolfinx import fem
    mesh = ff.unit_interval(2).mesh
    total = mesh.comm.reduce(fem.assemble_scalar(fem.form(3 * ufl.dx(mesh))))
    if mesh.comm.rank == 0:
        print(round(total, 9))
"""


def python(code, ranks=None, **variables):
    """Run `code` with these variables changed. None removes one."""
    environment = {name: str(value) for name, value in (ENVIRONMENT | variables).items() if value is not None}
    command = mpi_command(ranks, "-c", code) if ranks else [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_with_no_compiler_on_path_condas_own_is_used_or_the_remedy_is_given(tmp_path):
    run = python(INTEGRAL, PATH=tmp_path, XDG_CACHE_HOME=tmp_path, CC=None)
    if IS_CONDA:
        assert run.stdout == "3.0\n", run.stderr
    else:
        assert "not on PATH. Install it" in run.stderr.splitlines()[-1]


def test_the_users_compiler_is_heeded(tmp_path):
    run = python(INTEGRAL, XDG_CACHE_HOME=tmp_path, CC="absent-cc -O1")
    assert "with absent-cc, which is not on PATH" in run.stderr.splitlines()[-1]


def test_forms_are_kept_elsewhere_if_home_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # Not even root can write below a file.
    places = {"HOME": tmp_path / "file/home", "XDG_CACHE_HOME": None, "XDG_CONFIG_HOME": None}
    first = python(INTEGRAL, ranks=2, TMPDIR=tmp_path, **places)
    assert first.stdout == "3.0\n", first.stderr
    # With no compiler, this run can only have found the first one's form.
    second = python(INTEGRAL, TMPDIR=tmp_path, CC="absent-cc", **places)
    assert second.stdout == "3.0\n", second.stderr


@pytest.mark.parametrize("kind", ["shared", "link", "file"])
def test_no_code_is_loaded_from_a_folder_that_others_could_fill(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = home.private_folder()
    if kind == "shared":
        folder.chmod(0o777)
    else:
        folder.rmdir()
        folder.symlink_to(tmp_path) if kind == "link" else folder.touch()
    with pytest.raises(OSError, match="Set XDG_CACHE_HOME"):
        home.private_folder()


def test_a_user_with_no_account_gets_a_home(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("pwd.getpwuid", lambda uid: {}[uid])
    home.replace_unreadable_home()
    assert Path.home().parent == tmp_path


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        ("SLURM_NTASKS=2 SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1", "--mpi=pmi2"),
        ("OMPI_COMM_WORLD_SIZE=4", "beside Python"),
        ("PMI_SIZE=4", "beside Python"),
        ("PMI_SIZE=4 SLURM_STEP_NUM_TASKS=1", "beside Python"),
        ("", None),
        ("SLURM_NTASKS=8 SLURM_PROCID=0", None),  # A batch script.
        ("SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=1", None),  # One of several steps side by side.
        ("SLURM_ARRAY_TASK_COUNT=9 SLURM_ARRAY_TASK_ID=3 SLURM_NTASKS=1 SLURM_STEP_NUM_TASKS=1", None),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=40000", None),  # An interactive shell.
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=1", None),  # Each task runs mpirun -n 1.
        ("OMPI_COMM_WORLD_SIZE=1", None),
        ("SLURM_STEP_NUM_TASKS=", None),
    ],
)
def test_only_tasks_of_one_launch_are_told_that_mpi_has_not_joined_them(variables, remedy):
    message = unjoined_tasks(dict(pair.split("=") for pair in variables.split()))
    assert message is None if remedy is None else remedy in message


def test_a_copy_of_rank_0_is_warned_at_import():
    run = python("import fracfem", SLURM_NTASKS=2, SLURM_STEP_NUM_TASKS=2, SLURM_PROCID=1)
    assert run.returncode == 0 and "MPI has not joined the 2 tasks that srun started" in run.stderr


@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="Only MPICH aborts under Open MPI's mpirun.")
def test_the_remedy_comes_before_mpich_aborts_under_open_mpis_launcher():
    run = python("import fracfem", OMPI_COMM_WORLD_SIZE=2, PMIX_NAMESPACE="job", PMIX_RANK=0)
    assert run.returncode == 0 or "usually the one beside Python" in run.stderr, run.stderr


@pytest.mark.parametrize("chosen", ["mkl", "openblas"])
def test_ranks_take_one_thread_in_each_library_that_the_user_has_not_set(chosen):
    code = """if True:
        import json, fracfem, threadpoolctl
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(threadpoolctl.threadpool_info()))
    """
    variables = {f"{name}_NUM_THREADS": None for name in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS")}
    variables[f"{chosen.upper()}_NUM_THREADS"] = 2
    # The step's count of tasks is no cause for a warning once MPI has joined them.
    run = python(code, ranks=2, SLURM_STEP_NUM_TASKS=2, **variables)
    libraries = json.loads(run.stdout)
    assert any(each["user_api"] == "blas" for each in libraries) and "not joined" not in run.stderr
    layers = {each["threading_layer"] for each in libraries if each["internal_api"] == chosen}
    for each in libraries:
        is_chosen = each["internal_api"] == chosen and each["threading_layer"] != "disabled"
        # An OpenBLAS that is built on OpenMP has the same count as OpenMP.
        is_chosen |= each["internal_api"] == "openmp" and "openmp" in layers
        assert each["num_threads"] == (min(2, len(os.sched_getaffinity(0))) if is_chosen else 1), each
