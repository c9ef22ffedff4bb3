"""Whether the given steps resolve the state that a run hands out (theory, eq. 4.19).

The system is projected on a few of the run's own vectors, which leaves one scalar equation for each Ritz
pair. For those, both the scheme's result and the exact solution are known. No linear solve is needed.
"""

import math

from mpi4py import MPI

import numpy as np

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.diagnostics import Topic
from fracfem.integrators.interface import DECAYED
from fracfem.integrators.slow_modes import warn_of_rounding
from fracfem.integrators.stepping.run import RunOnGrid
from fracfem.integrators.stepping.scalar_runs import POWERS
from fracfem.laplace.contour import free_angle
from fracfem.laplace.response import Response
from fracfem.parallel import reduce
from fracfem.schemes.recurrence import SAME_TIME
from fracfem.semidiscrete.system import SemidiscreteSystem

# A state counts as unresolved above this relative error, which is about what a plot shows.
_LARGEST_ERROR = 0.03
# So does one whose second difference exceeds this fraction of it, as at fewer than 9 steps a period.
_LARGEST_BEND = 0.5
# Without Ritz pairs, this is the only sign of an error, which in the first steps is about a third of it.
_LARGEST_BEND_ALONE = 0.1
# From this step on, a second difference no longer reaches back to a corrected step.
_AFTER_START = 8
# Of many outputs, one is checked whenever t has grown by this factor. That includes each of 20 first steps.
_CHECK_GROWTH = 1.04
# The scalar equations run on a geometric grid of λ. In units of φ(1/t), a mode below its lower end has not
# decayed yet, and what is left of one above its upper end is less than `DECAYED`.
_LOWEST_EIGENVALUE = 1e-2
_HIGHEST_EIGENVALUE = 1e8
_EIGENVALUES_PER_DECADE = 16
# The load is sampled at these fractions of t. They are about Radau's, and avoid a singularity at 0.
_LOAD_NODES = np.array([0.15, 0.65, 1])
# The response of a stable scheme is at most about 1 / (λ + φ(1/t)). At this many times that, it is growing.
_UNSTABLE = 100
# A Gram matrix of unit vectors cannot tell a smaller eigenvalue from 0.
_DEPENDENT = 1e-12
# A part below this fraction of the largest may be what rounding has left of the others.
_LEAST_PART = 1e-12
# The sum of the steps' errors is known only within a factor of three, so it must exceed this.
_LARGEST_DRIFT = 0.08
_TINY = float(np.finfo(float).tiny)


class ResolutionCheck:
    """It is called with each state of a run at `times`, and warns once."""

    def __init__(self, system: SemidiscreteSystem, run: RunOnGrid, times: Array) -> None:
        self._system = system
        self._run = run
        self._grid = run.grid
        self._has_ritz_pairs = system.has_plain_inertia and system.structure.has_definite_mass
        positive = times[times > 0]
        bins = np.floor(np.log(positive) / np.log(_CHECK_GROWTH))
        checked = np.union1d(positive[np.unique(bins, return_index=True)[1]], positive[-1:])
        self._checked = set(checked.tolist())
        lowest = _LOWEST_EIGENVALUE * system.derivative.symbol(1 / positive[-1])
        highest = _HIGHEST_EIGENVALUE * system.derivative.symbol(1 / positive[0])
        count = int(_EIGENVALUES_PER_DECADE * np.log10(highest / lowest))
        self._eigenvalues = np.geomspace(lowest, highest, count)
        self._responses = zip(checked, run.scalar_responses(self._eigenvalues, checked), strict=True)

    def __call__(self, t: float, state: Array) -> None:
        if t not in self._checked:
            return
        if self._system.structure.row_sums is None and warn_of_rounding(self._system, t, state):
            self._checked.clear()
            return
        step = int(np.searchsorted(self._grid, t * (1 - SAME_TIME)))
        recent, second_difference = self._run.latest_changes()
        if self._has_ritz_pairs and (error := self.relative_error(t, state, recent)) > _LARGEST_ERROR:
            finding = f"its relative error is about {error:.2g}" if error < math.inf else "it is unstable"
        elif self._is_abrupt(step, state, recent, second_difference):
            finding = "it changes course too abruptly from one step to the next"
        elif (error := self._accumulated_error(step, state, recent, second_difference)) > _LARGEST_DRIFT:
            finding = f"the errors of its steps add up to about {min(error, 1):.1g} of it"
        else:
            return
        self._checked.clear()
        place = "inside the first step" if t < self._grid[1] * (1 - SAME_TIME) else f"at step {step}"
        remedy = self._run.method.remedy if self._system.structure.has_regular_mass else "Take more steps."
        diagnostics.warn(
            f"The steps do not resolve the solution at t = {t:g}, {place} of "
            f"{type(self._run.method).__name__}: {finding}. "
            f"Later times may be off too. {remedy}",
            topic=Topic.COARSE_STEPS,
        )

    def _is_abrupt(self, step: int, state: Array, recent: Array, second_difference: Array | None) -> bool:
        """The Ritz pairs miss a wave or a pulse that outruns the steps, and a later jump of the data."""
        system = self._system
        if self._has_ritz_pairs and (step < _AFTER_START or second_difference is None):
            return False
        vectors = np.array(
            [recent[-1] if second_difference is None else second_difference, state, system.initial]
        )
        # What has no mass may jump at any step, and rightly so. But a correction puts a false jump into it.
        if not system.structure.has_regular_mass and not self._run.is_corrected(step):
            vectors = system.mass.times_rows(vectors)
        bend, size, initial = system.norms_by_part(vectors)
        largest = _LARGEST_BEND if self._has_ritz_pairs else _LARGEST_BEND_ALONE
        return bool((bend > largest * size.clip(DECAYED * max(*initial, *size))).any())

    def _accumulated_error(
        self, step: int, state: Array, recent: Array, second_difference: Array | None
    ) -> float:
        """A mode that changes by the fraction ω in each step gains the error `ω^(p+1) / (p + 1)` in each.

        The Ritz pairs tell more if they are real and decay. In a driven system such errors do not add up.
        """
        system = self._system
        is_plain = self._has_ritz_pairs and system.structure.is_dissipative
        if is_plain or system.nonlinear or system.trace or second_difference is None or step < _AFTER_START:
            return 0.0
        order = np.nan_to_num(self._run.method.expected_order(system.derivative), nan=1)
        bend, change, size, initial = system.norms_by_part(
            [second_difference, recent[-1], state, system.initial]
        )
        bend /= size.clip(max(DECAYED * max(*initial, *size), _TINY))
        rate = np.minimum(bend * size / change.clip(_TINY), np.sqrt(bend))
        return float((step * bend * rate ** (order - 1)).max() / (order + 1))

    def relative_error(self, t: float, state: Array, recent: Array) -> float:
        """In L² or at the worst dof. The `recent` increments hold any mode that still oscillates."""
        system = self._system
        with np.errstate(over="ignore", invalid="ignore"):  # It may be unstable for λ that the system lacks.
            responses = next(each for time, each in self._responses if time == t)
        # The load counts as the polynomial through its values at a few times. Rows: the powers of t/T.
        to_powers = np.linalg.inv(_LOAD_NODES[:, None] ** POWERS) * (self._grid[-1] / t) ** POWERS[:, None]
        loads = system.load.combine(t * _LOAD_NODES, to_powers)
        rough_load = loads[0] / system.mass.diagonal()
        vectors = np.vstack([state, system.initial, rough_load, recent])
        if system.part_norms:
            vectors = np.concatenate(system.part_norms.masks[:, None] * vectors)
        basis = _orthonormal_basis(system, vectors)
        jacobian, force = _linearise(system, t, state, basis)
        if not (len(basis) and np.isfinite(jacobian).all() and np.isfinite(force).all()):
            return 0.0
        ritz_values, rotation = np.linalg.eigh(jacobian)
        ritz_values = np.maximum(ritz_values, 0)
        # A growing response cannot be interpolated, and a nonlinear term may have moved λ beyond it.
        bound = _UNSTABLE / (self._eigenvalues + system.derivative.symbol(1 / max(t, self._grid[1])))
        is_stable = (np.abs(responses) <= bound).all(axis=0)
        if not is_stable[: np.searchsorted(self._eigenvalues, ritz_values[-1]) + 1].all():
            return math.inf
        responses = np.where(is_stable, responses, 0)
        inputs = reduce(system.comm, loads @ basis.T)
        inputs[0] += force
        amplitudes = inputs @ rotation  # By (input, Ritz pair).

        # With this weight a response is bounded at both ends of the grid, and so can be interpolated.
        unit = system.derivative.symbol(1 / t)
        weighted = (responses - self._exact(t, self._eigenvalues)) * (self._eigenvalues + unit)
        errors = np.array([np.interp(ritz_values, self._eigenvalues, each) for each in weighted])
        error = rotation @ (amplitudes * errors / (ritz_values + unit)).sum(axis=0) @ basis
        change = rotation @ (amplitudes * self._exact(t, ritz_values)).sum(axis=0) @ basis

        fields = np.array([error, state - error, system.initial + change, DECAYED * system.initial])
        errors, *norms = system.norms_by_part(fields)
        sizes = np.max(norms, axis=0).clip(_LEAST_PART * np.max(norms))
        peaks = reduce(system.comm, np.abs(fields).max(axis=1, initial=0), MPI.MAX)
        return float(max((errors / sizes).max(), peaks[0] / peaks[1:].max()))

    def _exact(self, t: float, eigenvalues: Array) -> Array:
        """The exact responses, by (input, λ). The transform of `t^p` is that of 1 times `p! / z^p`."""
        derivative = self._system.derivative

        def transfer(z: Array) -> Array:
            to_step = 1 / (derivative.symbol(z) + eigenvalues)
            return np.hstack([to_step * math.factorial(p) / (z * self._grid[-1]) ** p for p in POWERS])

        response = Response(np.array([t]), None, free_angle(derivative.highest_order))
        return response(transfer).reshape(len(POWERS), -1)


def _orthonormal_basis(system: SemidiscreteSystem, vectors: Array) -> Array:
    """Rows that are orthonormal in M, and span the vectors."""
    peaks = reduce(system.comm, np.abs(vectors).max(axis=1, initial=0), MPI.MAX)
    is_nonzero = peaks > np.finfo(float).tiny
    vectors = vectors[is_nonzero] / peaks[is_nonzero, None]
    values, directions = np.linalg.eigh(reduce(system.comm, vectors @ system.mass.times_rows(vectors).T))
    kept = values > _DEPENDENT * values.max(initial=0)
    return (directions[:, kept] / np.sqrt(values[kept])).T @ vectors


def _linearise(system: SemidiscreteSystem, t: float, state: Array, basis: Array) -> tuple[Array, Array]:
    """J and f in the basis, with `R(w) − K w ≈ f − J (w − w₀)` near the state at t.

    J keeps only its symmetric part, which holds the stiffness and has real eigenvalues.
    """
    images = system.stiffness_at(t).times_rows(basis)
    force = np.zeros(system.size)
    if system.nonlinear:
        tangent = system.nonlinear.tangent(state, t)
        images -= tangent.times_rows(basis)
        force = system.nonlinear.vector(state, t) - tangent @ state
    jacobian = reduce(system.comm, basis @ images.T)
    jacobian = (jacobian + jacobian.T) / 2
    force, initial = reduce(system.comm, [basis @ force, basis @ (system.mass @ system.initial)])
    return jacobian, force - jacobian @ initial
