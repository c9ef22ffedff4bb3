"""The damped Newton iteration, for one stage and for coupled stages, and exceptions in PETSc's callbacks."""

from itertools import count

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize

import fracfem as ff
from fracfem.integrators.complex_shift import _PreconditionedOperator
from fracfem.integrators.newton import _StepEquation
from fracfem.integrators.radau.full_solve import _StageEquations
from support import mpirun

LINE = ff.unit_interval(8, MPI.COMM_SELF)
RADAU_MATRIX = np.array([[5, -1], [9, 3]]) / 12


def cubic_decay(line=LINE, unit=1.0):
    """`u′ = −u³` from 30, the same everywhere. A step of length 1 is far too long for a plain iteration."""
    scale = fem.Constant(line.mesh, unit)
    sealed = {"initial": 30 * unit, "boundary": ff.Neumann(0)}
    return ff.Problem(line, ff.Caputo(1), reaction=lambda u: -scale * (u / scale) ** 3, **sealed)


def one_step(matrix):
    stages = optimize.root(lambda u: u - 30 + matrix @ u**3, np.cbrt(np.linalg.inv(matrix).sum(1) * 30))
    assert stages.success
    return stages.x[-1]


def mean(problem, method):
    return ff.solve(problem, 1, method=method).observe(ff.Average())[0]


@pytest.mark.filterwarnings("ignore::fracfem.AccuracyWarning")
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize(("method", "matrix"), [(ff.BDF(1, 1), np.eye(1)), (ff.RadauCQ(2, 1), RADAU_MATRIX)])
def test_a_long_step_is_solved_in_any_units(method, matrix, unit):
    assert mean(cubic_decay(unit=unit), method) / unit == pytest.approx(one_step(matrix), rel=1e-10)


@pytest.mark.parametrize("ranks", [2, 3])
def test_coupled_stages_on_several_ranks(ranks):
    assert float(mpirun(ranks, __file__).stdout) == pytest.approx(one_step(RADAU_MATRIX), rel=1e-10)


def test_an_infinite_residual_does_not_pass_for_a_solution():
    problem = ff.Problem(LINE, ff.Caputo(0.5), initial=1000, reaction=lambda u: -ufl.exp(u))
    with pytest.raises(ff.SolverError, match="did not converge"):
        mean(problem, ff.RadauCQ(2, 4))


def raise_once(monkeypatch, owner, name, error, call):
    original = getattr(owner, name)
    calls = count(1)

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, ZeroDivisionError])
@pytest.mark.parametrize(
    ("owner", "name", "method"),
    [
        (_StepEquation, "residual", ff.BDF(1, 2)),
        (_StepEquation, "linearise", ff.BDF(1, 2)),
        *((_StageEquations, name, ff.RadauCQ(2, 1)) for name in ("_residual", "_linearise", "mult", "apply")),
        (_PreconditionedOperator, "mult", ff.SpectralGalerkin(4)),
    ],
)
def test_an_exception_in_a_callback_comes_out_as_itself(monkeypatch, owner, name, method, kind):
    error = kind()
    raise_once(monkeypatch, owner, name, error, call=2)
    is_linear = isinstance(method, ff.SpectralGalerkin)
    with pytest.raises(kind) as caught:
        mean(ff.Problem(LINE, ff.Caputo(0.5), initial=1) if is_linear else cubic_decay(), method)
    assert caught.value is error


@pytest.mark.filterwarnings("ignore::fracfem.AccuracyWarning")
@pytest.mark.parametrize("call", [1, 40, 80])
def test_ctrl_c_ends_a_fit(monkeypatch, call):
    """A fit passes over a trial that fails, so the interrupt must not look like a failure."""
    problem = ff.Problem(LINE, ff.Caputo(0.6), initial=0.5, diffusivity=0.1, reaction=lambda u: u * (1 - u))
    raise_once(monkeypatch, _StepEquation, "linearise", KeyboardInterrupt(), call)
    with pytest.raises(KeyboardInterrupt):
        ff.fit(problem, [0.5, 1], [0.4, 0.39], observe=ff.Integral(), vary=["order"], method=ff.BDF(2, 8))


if __name__ == "__main__":
    value = mean(cubic_decay(ff.unit_interval(8)), ff.RadauCQ(2, 1))
    if MPI.COMM_WORLD.rank == 0:
        print(value)
