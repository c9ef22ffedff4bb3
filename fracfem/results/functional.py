"""Quantities as functions of linear functionals of the solution, so that observing them needs no fields."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fracfem.checks import Array
from fracfem.forms.system import FormSystem
from fracfem.integrators.interface import Equation
from fracfem.integrators.trajectory import Trajectory
from fracfem.parallel import reduce
from fracfem.semidiscrete.forcing import Forcing
from fracfem.space.system import System

type AnySystem = System | FormSystem


def contract(weights: Array, forcing: Forcing) -> Forcing:
    """`weights · forcing(t)`, as a forcing of one entry that is the same on all ranks."""
    comm = forcing.comm
    return forcing.map(lambda vector: reduce(comm, [weights @ vector]), 1)


def sample(scalar: Forcing, times: Array) -> Array:
    return np.array([scalar.at(t)[0] for t in times]) if scalar else np.zeros(len(times))


def evaluate(system: AnySystem, trajectory: Trajectory, weights: Array, times: Array) -> Array:
    """`weights · u(t)`, for weights on all dofs."""
    return trajectory.pair(weights[system.free], times) + sample(contract(weights, system.lifting), times)


class Observer:
    """The quantity `combine(j₁(t)·u(t), j₂(t)·u(t), …)`. Without a subclass it is `j₁·u(t)`.

    Attributes:
        data: The user's data that each call reads again.
        dual_lifting: The Dirichlet values of the quantity's dual problem, extended to all dofs, or 0.
    """

    dual_lifting: Array | float = 0.0

    def __init__(self, system: AnySystem, *steady_weights: Array) -> None:
        """A subclass whose weights vary in time gives none here, and overrides `weights`."""
        self._system = system
        self._steady_weights = steady_weights
        self.data = system.read_by_fields

    def __call__(self, trajectory: Trajectory, times: Array, equation: Equation | None = None) -> Array:
        """`equation` is the one that the trajectory solves, if it is not the system's own."""
        values = self.functionals(partial(evaluate, self._system, trajectory), times)
        return self.combine(values, trajectory, times, equation or Equation(self._system.derivative))

    def weights(self, t: float) -> tuple[Array, ...]:
        """The vectors j(t), on all dofs."""
        return self._steady_weights

    def functionals(self, apply: Callable[[Array, Array], Array], times: Array) -> Array:
        """`apply(j, times)`, with a row for each j and a column for each time."""
        if self._steady_weights:
            return np.array([apply(weights, times) for weights in self._steady_weights])
        return np.hstack([[apply(weights, np.array([t])) for weights in self.weights(t)] for t in times])

    def combine(self, values: Array, trajectory: Trajectory, times: Array, equation: Equation) -> Array:
        """The quantity, from the `values` of its functionals."""
        return values[0]
