"""`convergence_study` in each norm, against each kind of reference, and in each form of output."""

import csv
import json

import numpy as np
import pytest
from PIL import Image
from scipy import integrate, special

import fracfem as ff
from fracfem.verification import convergence_study
from fracfem.verification.expected_rates import rate_in_space, rate_in_time
from support import ROOT, run_code


def decaying(x, t):
    return special.erfcx(np.pi**2 * t**0.5) * np.sin(np.pi * x[0])


PROBLEM = ff.Problem(ff.unit_interval(8), ff.Caputo(0.5), initial=lambda x: decaying(x, 0))
RITZ = ff.Galerkin(projection="ritz")


@pytest.mark.parametrize(("norm", "rate"), [("L2", 2), ("H1", 1), ("L2(QT)", 2), ("max", 2)])
def test_all_references_agree_in_space(norm, rate):
    series, *others = (
        convergence_study(PROBLEM, 0.5, meshes=[8, 16], space=RITZ, norm=norm, reference=reference)
        for reference in (None, decaying, 301)
    )
    assert series.expected_rate == rate
    assert series.rates[0] == pytest.approx(rate, abs=0.03)
    np.testing.assert_allclose(series.sizes, [1 / 8, 1 / 16])
    for other in others:
        np.testing.assert_allclose(other.errors, series.errors, rtol=1e-2)


def test_norms_over_time_against_closed_forms():
    """The discrete solution is zero, so the error is the norm of the reference."""
    zero = ff.Problem(ff.unit_interval(8), ff.Caputo(0.5))
    square = integrate.quad(lambda t: special.erfcx(np.pi**2 * t**0.5) ** 2 / 2, 0, 2)[0]
    for options in ({"meshes": [4, 8]}, {"steps": [3, 5], "method": ff.PetrovGalerkin}):
        study = convergence_study(zero, 2, norm="L2(QT)", reference=decaying, **options)
        np.testing.assert_allclose(study.errors, square**0.5, rtol=1e-4)
    peaked = {"reference": lambda x, t: t * (2 - t) + 0 * x[0], "steps": [2, 4], "method": ff.L1}
    np.testing.assert_allclose(convergence_study(zero, 2, norm="max", **peaked).errors, 1)
    np.testing.assert_allclose(convergence_study(zero, 2, norm="L2(QT)", relative=True, **peaked).errors, 1)


@pytest.mark.parametrize(
    ("method", "norm", "rate"),
    [
        (lambda n: ff.BDF(3, n), "L2", 3),
        (lambda n: ff.BDF(3, n, corrected=False), "H1", 1),
        (lambda n: ff.BDF(2, n), "max", 0.5),
        (lambda n: ff.BDF(2, n), "L2(QT)", 1),
        (ff.GradedL1, "max", 1.5),
        (lambda n: ff.GradedL1(n, grading=2), "max", 1),
    ],
)
def test_inferred_rates_in_time_are_observed(method, norm, rate):
    study = convergence_study(PROBLEM, 1e-3, steps=[64, 128], method=method, norm=norm)
    assert study.expected_rate == rate
    assert study.rates[0] == pytest.approx(rate, abs=0.12)


@pytest.mark.parametrize(("factor", "rate"), [(np.expm1, 1.5), (lambda t: t**-0.2, 0.8)])
def test_the_source_sets_the_rate_of_petrov_galerkin(factor, rate):
    problem = ff.Problem(PROBLEM.domain, ff.Caputo(0.5), source=ff.Separable(factor, 1), diffusivity=0.01)
    study = convergence_study(problem, 1, steps=[32, 64], method=ff.PetrovGalerkin, norm="L2(QT)")
    assert study.expected_rate == pytest.approx(rate)
    assert study.rates[0] == pytest.approx(rate, abs=0.1)


def test_no_rate_is_claimed_beyond_theory():
    spectral = convergence_study(PROBLEM, 1, steps=[4, 12], method=ff.SpectralGalerkin, norm="L2(QT)")
    assert spectral.expected_rate is None
    assert rate_in_time(PROBLEM, ff.PetrovGalerkin(4), 1, "L2(QT)") is None
    assert spectral.errors[1] < spectral.errors[0] / 100
    assert convergence_study(PROBLEM, 1, meshes=[2, 4], space=ff.Galerkin(2)).expected_rate is None
    assert convergence_study(PROBLEM, 1, meshes=[2, 4], expected_rate=7).expected_rate == 7
    corner = ff.Problem(ff.read_mesh(ROOT / "meshes/l_shape.msh"), ff.Caputo(0.5), source=1)
    assert rate_in_space(corner, ff.Galerkin(), "L2", 1, corner) is None


def test_a_problem_without_a_series_gets_a_finer_mesh():
    problem = ff.Problem(ff.unit_interval(1), ff.Caputo(0.5), source=1, diffusivity=lambda x: 1 + x[0])
    study = convergence_study(problem, 1, meshes=[4, 8, 32], method=ff.BDF(1, 5))
    assert study.rates[0] == pytest.approx(2, abs=0.05)


def test_a_reference_that_is_too_loose_draws_a_warning():
    problem = ff.Problem(ff.unit_interval(50), ff.Caputo(0.5), initial=ff.PointDelta(0.3))
    loose = ff.solve(problem, 1e-3, tol=1e-3)
    with pytest.warns(ff.AccuracyWarning, match="the reference is no more accurate"):
        convergence_study(problem, 1e-3, steps=[50, 100], method=lambda n: ff.BDF(4, n), reference=loose)


def test_text_csv_latex_and_plot(tmp_path):
    study = convergence_study(PROBLEM, 1, steps=[10, 30], method=ff.CrankNicolson, relative=True)
    error, rate = study.errors[1], np.log(study.errors[0] / study.errors[1]) / np.log(3)
    header, _, last, theory = str(study).splitlines()
    assert "relative L2 error" in header
    assert (last.split(), theory.split()) == (["30", f"{error:.3e}", f"{rate:.2f}"], ["theory", "2.00"])
    rows = list(csv.DictReader(study.to_csv(tmp_path / "new/a.csv").read_text().splitlines()))
    assert [float(value) for value in rows[1].values()] == pytest.approx([30, error, rate, 2])
    latex = study.to_latex(tmp_path / "a.tex")
    assert rf"30 & {error:.3e} & {rate:.2f} \\" in latex
    assert (tmp_path / "a.tex").read_text() == latex
    pixels = np.array(Image.open(study.plot(tmp_path / "a.png")).convert("RGB"), dtype=int)
    assert (pixels[..., 2] - pixels[..., 0] > 100).sum() > 500  # The blue line of the errors.


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, ValueError, "either meshes"),
        ({"meshes": [4]}, ValueError, "at least two"),
        ({"meshes": [8, 4]}, ValueError, "coarse to fine"),
        ({"meshes": [4, 8], "norm": "L1"}, ValueError, "norm must be"),
        ({"meshes": [4, 8], "reference": lambda x: x[0]}, TypeError, r"\(x, t\)"),
        ({"meshes": [ff.Domain(ff.unit_interval(n).mesh) for n in (2, 4)]}, ValueError, "need a reference"),
        ({"steps": [4, 8], "method": ff.L1(4)}, TypeError, "function of the steps"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        convergence_study(PROBLEM, 1, **options)


def test_two_ranks_agree_with_one(tmp_path):
    code = """
        import json
        from mpi4py import MPI
        import fracfem as ff
        from fracfem.verification import convergence_study

        def errors(comm, folder):
            curve = ff.CurveDelta([(0.2, 0.3), (0.7, 0.6)])
            problem = ff.Problem(ff.unit_square(6, comm), ff.Caputo(0.5), source=curve)
            cases = [
                {"meshes": [4, 8]},
                {"meshes": [3, 5], "reference": 11},
                {"meshes": [3, 5], "reference": lambda x, t: t * x[0], "norm": "H1"},
                {"steps": [4, 8], "method": ff.PetrovGalerkin, "norm": "L2(QT)"},
                {"steps": [4, 8], "method": ff.L1, "norm": "max"},
            ]
            studies = [convergence_study(problem, 0.1, **case) for case in cases]
            studies[0].to_csv(f"{folder}/a.csv"), studies[0].to_latex(f"{folder}/a.tex")
            studies[0].plot(f"{folder}/a.svg")
            return [study.errors.tolist() for study in studies]

        together = MPI.COMM_WORLD.gather(errors(MPI.COMM_WORLD, "two"))
        if together:
            print(json.dumps([errors(MPI.COMM_SELF, "one"), *together]))
    """
    alone, first, second = json.loads(run_code(2, code, cwd=tmp_path).stdout)
    np.testing.assert_allclose([first, second], [alone, alone], rtol=1e-7)
    assert (tmp_path / "two/a.tex").read_text() == (tmp_path / "one/a.tex").read_text()
    assert {path.name for path in (tmp_path / "two").iterdir()} == {"a.csv", "a.tex", "a.svg"}
