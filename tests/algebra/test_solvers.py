"""No choice of options gives an unsolved system silently."""

from mpi4py import MPI

import pytest
from petsc4py import PETSc

import fracfem as ff
from fracfem.algebra import policy

LINE = ff.unit_interval(400, MPI.COMM_SELF)
PROBLEMS = {
    "linear": ff.Problem(LINE, ff.Caputo(0.5), initial=1),
    "semilinear": ff.Problem(LINE, ff.Caputo(0.5), initial=1, reaction=lambda u: u * (1 - u)),
}
ONLY_COUNTS = [
    {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 50},
    {"KSP_TYPE": "preonly", "PC_TYPE": "jacobi"},
    {" -Ksp_Type": "none", "--pc_type": "jacobi"},
    {"pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 3},
    {"pc_type": "jacobi", "ksp_convergence_test": "skip", "ksp_max_it": 3},
    {"ksp_type": "chebyshev", "pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 9},
]


def mean(problem, options=None, method=ff.BDF(2, 20)):  # noqa: B008
    return ff.solve(problem, 0.1, method=method, petsc_options=options).observe(ff.Average())[0]


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("options", ONLY_COUNTS, ids=str)
def test_a_solver_that_only_counts_is_refused(kind, options):
    with pytest.raises(ff.SolverError):
        mean(PROBLEMS[kind], options)


@pytest.mark.parametrize("options", ONLY_COUNTS[:2], ids=str)
def test_krylov_refuses_it_too(options):
    with pytest.raises(ff.SolverError, match="does not solve"):
        mean(PROBLEMS["linear"], options, method=None)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("linear", {"pc_type": "jacobi", "ksp_rtol": 0.5}),
        ("linear", {"pc_type": "gamg", "ksp_atol": 1e3}),
        ("linear", {"PC_TYPE": "ilu", "KSP_TYPE": "preonly"}),
        ("semilinear", {"snes_atol": 1e3}),
        ("semilinear", {"SNES_RTOL": 0.9}),
        ("semilinear", {"snes_stol": 10}),
        ("semilinear", {"snes_type": "ksponly"}),
    ],
    ids=str,
)
def test_a_solver_that_stops_early_is_corrected(kind, options):
    assert mean(PROBLEMS[kind], options) == pytest.approx(mean(PROBLEMS[kind]), rel=1e-4)


def test_newton_that_only_counts_is_refused():
    with pytest.raises(ff.SolverError, match="does not solve"):
        mean(PROBLEMS["semilinear"], {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "jacobi"})


def test_short_steps_do_not_stand_still_under_a_loose_tolerance():
    problem = ff.Problem(ff.unit_interval(8, MPI.COMM_SELF), ff.Caputo(1), initial=1, diffusivity=0.1)
    loose = mean(problem, {"pc_type": "jacobi", "ksp_rtol": 1e-2}, ff.BDF(1, 300))
    assert loose == pytest.approx(mean(problem, None, ff.BDF(1, 300)), rel=1e-4)


def test_options_in_the_database_are_checked_too(monkeypatch):
    """That is where PETSC_OPTIONS puts them. This one stops iterating from the second solve on."""
    monkeypatch.setattr(policy, "_PREFIXES", iter(["fracfem0_"] * 2))
    exact = mean(PROBLEMS["linear"])
    PETSc.Options()["FRACFEM0_KSP_ATOL"] = 0.1
    monkeypatch.setattr(policy.SolverPolicy, "defaults", lambda *_: {"ksp_type": "cg", "pc_type": "icc"})
    try:
        assert mean(PROBLEMS["linear"]) == pytest.approx(exact, rel=1e-9)
    finally:
        del PETSc.Options()["FRACFEM0_KSP_ATOL"]


@pytest.mark.parametrize("reaction", [None, lambda u: u * (1 - u)])
def test_a_failure_of_mumps_gives_its_code(reaction):
    problem = ff.Problem(ff.unit_square(64, MPI.COMM_SELF), ff.Caputo(0.5), initial=1, reaction=reaction)
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    with pytest.raises(ff.SolverError, match=r"INFOG\(1\) = -(9|19) .*mat_mumps_icntl_"):
        mean(problem, options)


PLATE = ff.unit_square(12, MPI.COMM_SELF)
NONSYMMETRIC = {
    "Krylov": ({"velocity": (3, 1)}, None),
    "stepper": ({"velocity": (3, 1)}, ff.BDF(2, 20)),
    "stages": ({"velocity": (3, 1)}, ff.RadauCQ(2, 4)),
    "Newton": ({"velocity": (9, 3), "reaction": lambda u: -u * u}, ff.BDF(2, 20)),
    "diffusivity": ({"diffusivity": ff.Nonlinear(lambda u: 1 + 9 * u * u)}, ff.BDF(2, 20)),
}
FOR_SYMMETRIC = [
    {"ksp_type": "preonly", "pc_type": "cholesky"},
    {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "cholesky"},
    {"ksp_type": "cg", "pc_type": "icc"},
    {"ksp_type": "cg", "pc_type": "jacobi"},
    {"ksp_type": "minres", "pc_type": "jacobi"},
    {"pc_type": "icc"},
]


@pytest.mark.parametrize("kind", NONSYMMETRIC)
def test_a_method_for_symmetric_matrices_is_right_or_named(kind):
    data, method = NONSYMMETRIC[kind]
    problem = ff.Problem(PLATE, ff.Caputo(0.5), initial=1, **data)
    exact = mean(problem, None, method)
    for options in FOR_SYMMETRIC:
        try:
            assert mean(problem, options, method) == pytest.approx(exact, rel=1e-7), options
        except ff.SolverError as error:
            assert "A symmetric matrix is needed" in str(error), options


def test_a_method_for_symmetric_matrices_is_named_from_the_database(monkeypatch):
    monkeypatch.setattr(policy, "_PREFIXES", iter(["fracfem0_"]))
    PETSc.Options()["fracfem0_redundant_pc_type"] = "cholesky"
    problem = ff.Problem(PLATE, ff.Caputo(0.5), initial=1, velocity=(3, 1))
    try:
        with pytest.raises(ff.SolverError, match="symmetric matrix is needed for cholesky"):
            mean(problem, {"ksp_type": "preonly", "pc_type": "redundant"}, None)
    finally:
        del PETSc.Options()["fracfem0_redundant_pc_type"]


def test_cholesky_serves_the_symmetric_jacobian_of_a_reaction():
    problem = PROBLEMS["semilinear"]
    assert mean(problem, FOR_SYMMETRIC[0]) == pytest.approx(mean(problem), rel=1e-10)
