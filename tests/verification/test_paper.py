"""The paper's tables, through the demos that recompute them, and the main demo."""

import importlib
import shutil
import subprocess
import sys

import pytest

import fracfem as ff
from programs import assert_picture
from support import ENVIRONMENT, ROOT, mpirun

pytestmark = pytest.mark.slow

DEMO = ROOT / "demos/delta_gamma.py"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos/paper")
    return importlib.import_module


def deviations(errors, lines, refined):
    return [
        abs(error / float(row["recomputed"]) - 1)
        for line in lines
        for row, error in zip(line, errors(line[0], [int(row[refined]) for row in line]), strict=True)
    ]


def test_all_delta_gamma_errors(example):
    lines = example("comparison").lines("delta_gamma", "cells_per_side")
    found = deviations(example("delta_gamma").errors, lines, "cells_per_side")
    assert len(found) == 60
    assert max(found) < 0.01


def test_the_two_coarsest_errors_of_every_stepping_scheme(example):
    lines = [line[:2] for line in example("comparison").lines("time_stepping", "steps")]
    found = deviations(example("time_stepping").errors, lines, "steps")
    assert len(found) == 52
    assert max(found) < 0.02


def test_the_two_coarsest_petrov_galerkin_errors(example):
    """The error in time hardly depends on the mesh, so a coarse one stands for h = 1/200."""
    lines = [line[:2] for line in example("comparison").lines("petrov_galerkin", "steps")]
    errors, square = example("petrov_galerkin").errors, ff.unit_square(24)
    found = deviations(lambda row, steps: errors(square, row, steps), lines, "steps")
    assert len(found) == 12
    assert max(found) < 0.02


def test_the_check_fails_for_the_one_number_that_is_off(tmp_path):
    copy = shutil.copytree(ROOT / "demos/paper", tmp_path / "paper")
    table = copy / "reference/time_stepping.csv"
    header, right, wrong = table.read_text().splitlines()[:3]
    start, value = wrong.rsplit(",", 1)
    table.write_text(f"{header}\n{right}\n{start},{1.03 * float(value):.3e}\n")
    command = [sys.executable, copy / "all.py", "time_stepping"]
    result = subprocess.run(
        command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 1
    assert "1 of 2 entries within 2%" in result.stdout


def test_the_demo_on_two_ranks(tmp_path):
    output = mpirun(2, DEMO, "--n", 16, "--steps", 20, cwd=tmp_path).stdout
    assert output.count("Finite volume") == output.count('"published" is from Jin, Lazarov and Zhou') == 1
    lines = output.splitlines()
    ours, published = lines[lines.index("Galerkin") + 2 :][:2]
    assert published.split()[-2:] == ["5.37e-2", "1.56e-2"]
    assert float(ours.split()[-3]) == pytest.approx(1.482e-2, rel=0.01)
    assert (tmp_path / "results/delta_gamma/u.pvd").read_text().count("<DataSet") >= 20
    assert_picture(tmp_path / "results/delta_gamma/u.png", output)


def test_the_demo_warns_of_frames_that_are_over_one_percent_off(tmp_path):
    coarse, fine = (
        mpirun(1, DEMO, "--n", 8, "--scheme", "bdf1", "--steps", n, cwd=tmp_path) for n in (10, 20)
    )
    assert "% off at t = 0.0005" in coarse.stderr
    assert "The series is" not in fine.stderr


def test_the_demo_names_the_flags_that_it_ignores(tmp_path):
    output = mpirun(1, DEMO, "--space-tol", 0.1, "--scheme", "l1", "--steps", 2, cwd=tmp_path).stdout
    assert "--scheme and --steps are ignored" in output


def test_the_demo_explains_its_options_once():
    output = mpirun(2, DEMO, "--help").stdout
    assert output.count("usage:") == 1
    assert all(option in output for option in ("--alpha", "--n", "--scheme", "--steps", "--output"))
