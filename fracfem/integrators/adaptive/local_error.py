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

# A step that ends within this many lengths of an output must itself be accurate throughout.
_NEAR = 4.0
# Within a step that holds an output, the norm may dip this far below its largest value and still count.
_DIP = 0.01


class TrialStep(NamedTuple):
    """A solved step, and the cheaper scheme's answer to it from the same past."""

    step: Step
    increments: Array
    coarse_step: Step
    coarse_increments: Array


class LocalErrorEstimator:
    def __init__(self, system: SemidiscreteSystem, solver: StageSolver) -> None:
        self._system = system
        self._solver = solver
        # φ(z) = −λ has its roots at an angle of at least (π − |arg λ|)/order from the real axis.
        widest = 0 if system.structure.is_symmetric else np.pi / 2
        angle = (np.pi - widest) / max(system.derivative.highest_order, 0.5)
        self._damping = max(-np.cos(min(angle, np.pi)), 0)

    def error(
        self,
        trial: TrialStep,
        past: Past,
        relaxations: Relaxations,
        defects: Array,
        lag: float,
        least: float,
    ) -> float:
        """The relative error that the step leaves `lag` after its start, for norms of at least `least`.

        `defects` are the forces that the stages have missed: a row for the data, and one for the reaction.
        """
        system = self._system
        subspace = self._solver.subspace
        data = trial.step.data
        scheme = data.scheme
        length = data.length
        coarse = trial.coarse_step.data.scheme.polynomial(scheme.nodes) @ trial.coarse_increments
        norms = self._solver.norms(trial.step.start + trial.increments)
        within = self._solver.norms(coarse - trial.increments).max()
        shift = float(system.derivative.symbol(scheme.stages / length))
        within += self._solver.norms(subspace.solve_shifted(shift, defects)).sum()
        if lag <= length:
            return within / max(norms.min(), _DIP * norms.max(), least)

        lasting, forecast, of_data, of_reaction = self._after(trial, past, relaxations, defects, lag)
        # Both schemes damp a wave that is too fast for them. It must die out by itself before the output.
        weight = max(min(_NEAR * length / lag, 1) ** 2, np.exp(-self._damping * (lag / length - 1)))
        largest = max(norms.max(), forecast, least)
        later = max(forecast, _DIP**2 * largest, least)
        # The forecast knows no more of what the reaction hides than the stages do.
        hidden = of_reaction / max(min(later, norms.max()), least)
        return max(weight * within / largest, (lasting + of_data) / later + hidden)

    def _after(
        self, trial: TrialStep, past: Past, relaxations: Relaxations, defects: Array, lag: float
    ) -> Array:
        """The norms of the answers' gap, of u and of the defects' effects, one backward Euler step later."""
        system = self._system
        fine = trial.step.data.map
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
        rhs = system.mass.times_rows(
            np.array([shift * state_gap - history_gap, force - carried[1] - injected])
        )
        duration = trial.step.data.length / trial.step.data.scheme.stages
        responses = self._solver.subspace.solve_shifted(shift, np.vstack([rhs, defects * duration / lag]))
        responses[1] += trial.step.start + trial.increments[-1]
        return self._solver.norms(responses)


def data_defect(system: SemidiscreteSystem, step: Step, state: Array, t: float, fraction: float) -> Array:
    """What the load and K are at t, less what the stages make of them there."""
    data = step.data
    weights = data.scheme.through_stages(fraction)[0]
    defect = system.load.at(t) - weights @ data.loads
    if not system.structure.is_steady:
        defect -= system.stiffness_at(t) @ state - weights @ np.array(
            [matrix @ state for matrix in data.stiffness]
        )
    return defect


def reaction_defect(system: SemidiscreteSystem, step: Step, start: float, is_smooth: bool) -> Array:
    """The same for the reaction, where it is most likely to hide something from the stages.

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
        shares = crossing[after - 1, dofs] / (crossing[after - 1, dofs] - crossing[after, dofs])
        guesses = nodes[after - 1] + shares * np.diff(nodes)[after - 1]
        dof = guesses.argmin()
        start = crossing[0, dof]
        moves = crossing[1:, dof] - crossing[0, dof]
        bracket = nodes[after[dof] - 1 : after[dof] + 1]
        with suppress(ValueError):  # Rounding may move the root onto the end of its bracket.
            first = optimize.brentq(
                lambda x: start + step.data.scheme.polynomial(x)[0] @ moves, *bracket, xtol=1e-16
            )
    first = float(reduce(system.comm, first, MPI.MIN))
    return first if first <= 1 else None
