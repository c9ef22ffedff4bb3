"""What one step adds to the error at the next output (theory, eqs. 5.6 and 5.7)."""

from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import optimize

from fracfem.checks import Array
from fracfem.integrators.radau.solver import StageSolver
from fracfem.integrators.radau.step import Past, Step
from fracfem.parallel import reduce
from fracfem.schemes.radau import radau
from fracfem.schemes.relaxations import Relaxations
from fracfem.semidiscrete.system import SemidiscreteSystem

# Within this many of its lengths of an output, a step's error has no time to decay, and counts in full.
_NEAR_OUTPUT = 4.0
# A solution may pass through 0. So its norm counts as at least this fraction of its largest in the step.
_LEAST_NORM_FRACTION = 0.01


class TrialStep(NamedTuple):
    """A solved step, and the coarse scheme's solution of it from the same past."""

    step: Step
    increments: Array
    coarse_step: Step
    coarse_increments: Array


class LocalErrorEstimator:
    def __init__(self, system: SemidiscreteSystem, solver: StageSolver) -> None:
        self._system = system
        self._solver = solver
        # φ(z) = −λ has its roots at an angle of at least (π − |arg λ|)/order from the real axis.
        largest_argument = 0 if system.structure.is_symmetric else np.pi / 2
        angle = (np.pi - largest_argument) / max(system.derivative.highest_order, 0.5)
        self._damping = max(-np.cos(min(angle, np.pi)), 0)

    def error(
        self,
        trial: TrialStep,
        past: Past,
        relaxations: Relaxations,
        defects: Array,
        lag: float,
        least_size: float,
    ) -> float:
        """The relative error that the step leaves `lag` after its start, for norms of `least_size` or more.

        `defects` are the forces that the stages have missed: a row for the data, and one for the reaction.
        """
        scheme = trial.step.data.scheme
        length = trial.step.data.length
        coarse = trial.coarse_step.data.scheme.polynomial(scheme.nodes) @ trial.coarse_increments
        norms = self._solver.norms(trial.step.start + trial.increments)
        within = self._solver.norms(coarse - trial.increments).max()
        shift = float(self._system.derivative.symbol(scheme.stages / length))
        within += self._solver.norms(self._solver.subspace.solve_shifted(shift, defects)).sum()
        if lag <= length:
            return within / max(norms.min(), _LEAST_NORM_FRACTION * norms.max(), least_size)

        lasting_gap, forecast, data_effect, reaction_effect = self._norms_after_lag(
            trial, past, relaxations, defects, lag
        )
        # Both schemes damp a wave that is too fast for them. It must die out by itself before the output.
        weight = max(min(_NEAR_OUTPUT * length / lag, 1) ** 2, np.exp(-self._damping * (lag / length - 1)))
        largest = max(norms.max(), forecast, least_size)
        later = max(forecast, _LEAST_NORM_FRACTION**2 * largest, least_size)
        # The forecast misses the same part of the reaction as the stages, so it may be too large.
        reaction_error = reaction_effect / max(min(later, norms.max()), least_size)
        return max(weight * within / largest, (lasting_gap + data_effect) / later + reaction_error)

    def _norms_after_lag(
        self, trial: TrialStep, past: Past, relaxations: Relaxations, defects: Array, lag: float
    ) -> Array:
        """The norms of the schemes' gap, of u and of each defect's effect, a backward Euler step later."""
        data = trial.step.data
        fine = data.map
        coarse = trial.coarse_step.data.map
        ahead = relaxations.step(radau(1), lag)
        shift = float(ahead.local[0, 0])
        read = ahead.read[0]
        carried = np.array([read * (coarse.decay - fine.decay), read * fine.decay]) @ past.modes
        injected = read @ fine.inject @ trial.increments
        history_gap = carried[0] + read @ coarse.inject @ trial.coarse_increments - injected
        state_gap = trial.coarse_increments[-1] - trial.increments[-1]
        # The force at the end of the step is the derivative there.
        force = fine.local[-1] @ trial.increments + trial.step.history[-1]
        rows = np.array([shift * state_gap - history_gap, force - carried[1] - injected])
        rhs = self._system.mass.times_rows(rows)
        duration = data.length / data.scheme.stages  # A defect acts only between two stages.
        responses = self._solver.subspace.solve_shifted(shift, np.vstack([rhs, defects * duration / lag]))
        responses[1] += trial.step.start + trial.increments[-1]
        return self._solver.norms(responses)


def data_defect(system: SemidiscreteSystem, step: Step, state: Array, t: float, fraction: float) -> Array:
    """`b(t) − K(t) state`, less the polynomial through its values at the stages, at this `fraction`."""
    data = step.data
    weights = data.scheme.through_stages(fraction)[0]
    defect = system.load.at(t) - weights @ data.loads
    if not system.structure.is_steady:
        at_stages = np.array([matrix @ state for matrix in data.stiffness])
        defect -= system.stiffness_at(t) @ state - weights @ at_stages
    return defect


def reaction_defect(system: SemidiscreteSystem, step: Step, start: float, is_smooth: bool) -> Array:
    """The reaction less the polynomial through its values at the stages, where that is likely largest.

    That is where u first changes sign, since a saturating uptake switches off in a narrow range around 0.
    Else it is the start of the step, which is no stage, if the solution `is_smooth` there.
    """
    assert system.nonlinear
    fraction = _first_change_of_sign(system, step)
    if fraction is None and not is_smooth:
        return np.zeros(system.size)
    data = step.data
    fraction = fraction or 0.0
    state = step.start + data.scheme.polynomial(fraction)[0] @ step.reaction_increments
    t = float(np.clip(start + fraction * data.length, data.times[0] if fraction else start, data.times[-1]))
    return system.nonlinear.vector(state, t) - data.scheme.through_stages(fraction)[0] @ step.reactions


def _first_change_of_sign(system: SemidiscreteSystem, step: Step) -> float | None:
    """The fraction of the step at which the first dof that ends with another sign crosses 0."""
    nodes = np.r_[0, step.data.scheme.nodes]
    first = np.inf
    assert system.nonlinear
    states = [step.start, *(step.start + step.reaction_increments)]
    times = [step.data.times[0], *step.data.times]
    values = np.array([system.nonlinear.free_values(*stage) for stage in zip(states, times, strict=True)])
    crossing = values[:, values[0] * values[-1] < 0]  # Axes: node, dof.
    if crossing.size:
        after = (crossing * crossing[0] <= 0).argmax(axis=0)
        dofs = np.arange(len(after))
        value_before = crossing[after - 1, dofs]
        fractions = value_before / (value_before - crossing[after, dofs])
        secant_roots = nodes[after - 1] + fractions * np.diff(nodes)[after - 1]
        dof = secant_roots.argmin()
        start = crossing[0, dof]
        increments = crossing[1:, dof] - start
        bracket = nodes[after[dof] - 1 : after[dof] + 1]
        with suppress(ValueError):  # Rounding may move the root onto the end of its bracket.
            first = optimize.brentq(
                lambda x: start + step.data.scheme.polynomial(x)[0] @ increments, *bracket, xtol=1e-16
            )
    first = float(reduce(system.comm, first, MPI.MIN))
    return first if first <= 1 else None
