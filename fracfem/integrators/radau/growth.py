"""The fastest growth of a perturbation, in a system whose nonlinear term tells its `slopes`."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fracfem.algebra.policy import SolverError
from fracfem.checks import Array
from fracfem.integrators.radau.linearisation import Linearisation
from fracfem.integrators.radau.subspace import Subspace
from fracfem.laplace.derivative import Derivative
from fracfem.parallel import reduce
from fracfem.semidiscrete.system import SemidiscreteSystem

# A step may span this many e-foldings of the fastest growth. Far longer ones would damp it in any scheme.
E_FOLDINGS = 3.0


def inverse_times(final_time: float) -> Array:
    """The z at which φ is tabulated: four in each decade, from below 1/T to beyond any step."""
    return np.logspace(-1, 101, 400) / final_time


def e_folding_time(derivative: Derivative, rate: float, final_time: float) -> float:
    """The 1/z for which `φ(z) = rate`, interpolated in a table of φ."""
    z = inverse_times(final_time)
    log_z = np.interp(np.log(rate), np.log(derivative.symbol(z)), np.log(z))
    return float(np.exp(-log_z))


class SlopeGrowth:
    """The slopes bound the rate. Where that bound matters, each call does one inverse iteration."""

    def __init__(self, system: SemidiscreteSystem, linear: Linearisation) -> None:
        self._system = system
        self._linear = linear
        self._subspace = Subspace(system)
        self._mode = np.zeros(system.size)

    def __call__(self, seeds: Array, length: float, remaining: float) -> tuple[float, NDArray]:
        """The largest λ for which some perturbation obeys `φ(∂_t) v = λ v`, and no exponents.

        It is 0 if that changes little in the `remaining` time.
        """
        symbol = self._system.derivative.symbol
        negligible = float(symbol(1 / remaining)) / 2
        bound = float(reduce(self._system.comm, self._linear.slopes.max(initial=0), MPI.MAX))
        rate = self._rate(seeds, bound, float(symbol(E_FOLDINGS / length))) if bound > negligible else 0.0
        return rate if rate > negligible else 0.0, np.zeros(0)

    def _rate(self, seeds: Array, bound: float, excessive: float) -> float:
        """An `excessive` rate makes the solver's matrix indefinite, so it is not iterated on."""
        linear = self._linear
        subspace = self._subspace
        seeds = np.array([np.maximum(linear.slopes, 0), self._mode, *seeds])
        subspace.restart(linear.diagonal, linear.operators[-1:], seeds)
        rate, self._mode = subspace.fastest_growth(bound)
        if rate < excessive and subspace.size < self._system.global_size:
            subspace.extend(linear.solve(self._system.mass @ self._mode)[None])
            rate, self._mode = subspace.fastest_growth(bound)
        structure = self._system.structure
        may_be_transient = structure.has_maximum_principle and not structure.is_symmetric
        if rate > excessive / 2 and may_be_transient and self._is_slower_than(excessive / 2):
            return excessive / 2
        return float(np.clip(rate, 0, bound))

    def _is_slower_than(self, rate: float) -> bool:
        """With advection, a Ritz value may only be growth on the way out of the domain.

        By the maximum principle, `(rate M + J) x = M 1` has a positive solution only if no mode is as fast.
        """
        system = self._system
        try:
            solver = self._linear.new_solver(np.array([rate]), solves=1)
            response = solver.solve(system.mass.diagonal())
        except SolverError:
            return False
        return bool(reduce(system.comm, response.min(initial=1), MPI.MIN) > 0)
