"""The integrators on systems of a few dense matrices, with no mesh, against their eigensolutions."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from pymittagleffler import mittag_leffler
from scipy import linalg

import fracfem as ff
from fracfem.algebra.matrix import Matrix
from fracfem.algebra.policy import SolverPolicy
from fracfem.integrators.choice import choose, integrator
from fracfem.semidiscrete.forcing import Forcing
from fracfem.semidiscrete.system import SemidiscreteSystem, SpectrumBounds, Structure

SIZE = 12
ORDER = 0.6
TIMES = np.array([0.5, 1.0])


def sparse(dense):
    """Every entry is stored, so that all matrices share one pattern."""
    starts = np.arange(0, dense.size + 1, SIZE, dtype=PETSc.IntType)
    columns = np.tile(np.arange(SIZE, dtype=PETSc.IntType), SIZE)
    return Matrix(
        PETSc.Mat().createAIJ(dense.shape, csr=(starts, columns, dense.ravel()), comm=MPI.COMM_SELF)
    )


class NoTrace:
    factors = ()
    has_general_functions = False

    def __bool__(self):
        return False

    def __call__(self, times):
        return np.zeros((0, len(times)))


class DenseSystem(SemidiscreteSystem):
    nonlinear = None
    trace = NoTrace()

    def __init__(self, skew, structure):
        random = np.random.default_rng(0)
        a, b, c = random.normal(size=(3, SIZE, SIZE))
        self.dense_mass = a @ a.T / SIZE + np.eye(SIZE)
        self.dense_stiffness = b @ b.T + np.eye(SIZE) + skew * (c - c.T)
        self.source, self.initial = random.normal(size=(2, SIZE))
        self.comm = MPI.COMM_SELF
        self.size = self.global_size = SIZE
        self.derivative = ff.Caputo(ORDER)
        self.mass = sparse(self.dense_mass)
        self._stiffness = sparse(self.dense_stiffness)
        self.initial_rate = None
        self.load = Forcing(self.comm, SIZE, separable=((None, self.source),))
        self.structure = structure
        self.policy = SolverPolicy(self.comm, 1, SIZE, structure.is_symmetric, {}, False, lambda: None)

    def stiffness_at(self, t):
        return self._stiffness

    def exact(self, t):
        rates, modes = linalg.eig(self.dense_stiffness, self.dense_mass)
        steady = linalg.solve(self.dense_stiffness, self.source)
        decay = mittag_leffler(-rates * t**ORDER, ORDER, 1)
        return steady + (modes @ (decay * linalg.solve(modes, self.initial - steady))).real


known = partial(Structure, has_regular_mass=True, has_definite_mass=True)
SYMMETRIC = known(is_steady=True, is_symmetric=True, spectrum=SpectrumBounds(0.1, 100))


def error(system, method):
    trajectory, _ = integrator(system, choose(method, system), TIMES, 1e-9).solve()
    return max(
        linalg.norm(trajectory.state(t) - system.exact(t)) / linalg.norm(system.exact(t)) for t in TIMES
    )


@pytest.mark.parametrize(
    ("method", "bound"),
    [
        (ff.Krylov(), 1e-9),
        (ff.AdaptiveSteps(), 1e-9),
        (ff.BDF(4, 200), 1e-7),
        (ff.L1(200), 1e-3),
        (ff.RadauCQ(3, 40), 1e-7),
        (ff.PetrovGalerkin(200), 1e-2),
        (ff.SpectralGalerkin(16), 1e-3),
    ],
    ids=repr,
)
def test_each_integrator_needs_only_the_protocol(method, bound):
    assert error(DenseSystem(0, SYMMETRIC), method) < bound


@pytest.mark.parametrize("structure", [known(), known(is_steady=True)], ids=["nothing", "steady"])
def test_the_default_assumes_no_more_than_is_stated(structure):
    rotating = DenseSystem(3, structure)
    assert choose(None, rotating) == ff.AdaptiveSteps()
    assert error(rotating, None) < 1e-9


def test_krylov_refuses_a_spectrum_without_bounds():
    with pytest.raises(ValueError, match=r"Krylov cannot take .* no known bounds\. These methods can: Adapt"):
        choose(ff.Krylov(), DenseSystem(0, known(is_steady=True, is_symmetric=True)))
