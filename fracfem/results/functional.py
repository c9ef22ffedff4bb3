"""Quantities as functions of linear functionals of the solution, so that observing them needs no fields."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.forms.system import FormSystem
from fracfem.integrators.interface import DECAYED, Equation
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


class Reading(NamedTuple):
    """A quantity by time, its absolute error, the part of that due to rounding, and where it counts as 0."""

    values: Array
    errors: Array
    rounding: Array
    is_zero: NDArray[np.bool_]

    def at(self, rows: NDArray) -> "Reading":
        return Reading(self.values[rows], self.errors[rows], self.rounding[rows], self.is_zero[rows])

    @property
    def sizes(self) -> Array:
        """What errors are relative to. A value far below the peak of its curve counts as larger."""
        moduli = np.abs(np.nan_to_num(self.values))
        return np.maximum(moduli, np.maximum(DECAYED * moduli.max(axis=0), 1e-150))

    @property
    def relative_errors(self) -> Array:
        """A value that is NaN, as `observe` will say, has no error to reduce."""
        return np.where(self.is_zero | np.isnan(self.values), 0, self.errors / self.sizes)


class AffineForm(NamedTuple):
    """The quantity `constant + weights · u + χ · r`, with the residual r and the observer's `dual_lifting`.

    For a flux, `weights` is the Robin exchange of its boundary, and the sum of `inflow` is subtracted.
    """

    weights: Array
    constant: float = 0.0
    inflow: Forcing | None = None


class Observer:
    """The quantity `combine(j₁(t)·u(t), j₂(t)·u(t), …)`. Without a subclass it is `j₁·u(t)`.

    Attributes:
        data: The user's data that each call reads again.
        dual_lifting: The Dirichlet values of the quantity's dual problem, extended to all dofs, or 0.
        affine_form: The quantity in the form that the dual correction needs, if it has one.
    """

    dual_lifting: Array | float = 0.0
    affine_form: AffineForm | None = None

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

    def spread(self, errors: Array, trajectory: Trajectory, times: Array) -> Array:
        """The errors of the quantity from those of its functionals, by (time, component)."""
        return errors.T

    def other_terms(self, times: Array) -> Array:
        """The moduli of what `combine` adds to the functionals, which may cancel against them."""
        return np.zeros(len(times))
