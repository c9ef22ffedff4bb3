"""One step: `M (local X + read Y) = F(t_j, u_n + X_j)` for the stages' increments X (theory, eq. 5.4)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from fracfem.algebra.profiling import logged
from fracfem.algebra.storage import require_memory
from fracfem.checks import Array
from fracfem.integrators.slow_modes import Operator, SlowModes
from fracfem.laplace.quadrature import composite_rule
from fracfem.parallel import reduce
from fracfem.schemes.radau import Radau
from fracfem.schemes.relaxations import Relaxations, StageRule, StepMap
from fracfem.semidiscrete.mass_term import MassTerm
from fracfem.semidiscrete.system import SemidiscreteSystem


@dataclass
class TermPast:
    """The memory of one term: an extended row for each mode, and the latest values of its factors."""

    modes: Array
    factors: Array

    @classmethod
    def at_start(cls, system: SemidiscreteSystem, term: MassTerm, relaxations: Relaxations) -> "TermPast":
        require_modes(system, relaxations)
        count = len(term.extra_vectors)
        modes = np.zeros((len(relaxations), system.size + count))
        if system.initial_rate is not None:
            modes[relaxations.is_wave, : system.size] = -system.initial_rate
        if term.rate_moments is not None:
            modes[relaxations.is_wave, -1] = -1
        return cls(modes, np.zeros(count))


@dataclass
class Past:
    """All that a run carries from step to step: the solution, and the memory of each term."""

    state: Array
    terms: list[TermPast]

    @classmethod
    def at_start(cls, system: SemidiscreteSystem, relaxations: Sequence[Relaxations]) -> "Past":
        pairs = zip(system.terms, relaxations, strict=True)
        return cls(system.initial.copy(), [TermPast.at_start(system, *pair) for pair in pairs])

    @property
    def modes(self) -> list[Array]:
        """The vectors of all terms' modes, as views."""
        return [row[: len(self.state)] for term in self.terms for row in term.modes]

    @property
    def of_factors(self) -> list[Array]:
        """The rest of the memory, which is the same on all ranks, as views. Most systems have none."""
        extended = [term for term in self.terms if len(term.factors)]
        return [each for term in extended for each in (term.factors, term.modes[:, len(self.state) :])]

    def advance(self, step: "Step", increments: Array) -> None:
        self.state = self.state + increments[-1]
        for past, term in zip(self.terms, step.terms, strict=True):
            advance_modes(past.modes, term.map, term.extended(increments))
            past.factors = past.factors + term.factor_increments[-1]


@logged("History")
def advance_modes(modes: Array, step_map: StepMap, increments: Array) -> None:
    """`Y ← decay Y + inject X + feedback read Y`, in place."""
    if not modes.size:
        return
    inject = step_map.inject
    drivers = increments
    if step_map.feedback is not None:
        inject = np.hstack([inject, step_map.feedback])
        drivers = np.vstack([increments, step_map.read @ modes])
    modes *= step_map.decay[:, None]
    blas.dgemm(1.0, drivers.T, inject.T, 1.0, modes.T, overwrite_c=True)


def total(arrays: Iterable[Array]) -> Array:
    """The sum over the terms, which for one term costs nothing."""
    first, *others = arrays
    return sum(others, first)


def require_modes(system: SemidiscreteSystem, relaxations: Relaxations) -> None:
    what = f"A history of {len(relaxations)} vectors"
    require_memory(system.comm, 8.0 * len(relaxations) * system.size, what, "Use more machines.")


class StageData:
    """The loads and the stiffness at the stages of one scheme. `move_to` evaluates them for a step."""

    def __init__(self, system: SemidiscreteSystem, scheme: Radau, slow_modes: SlowModes) -> None:
        self.system = system
        self.slow_modes = slow_modes
        self.scheme = scheme
        self.conserved_weights = system.conserved_weights()
        self.operators: list[Operator] = []  # They give the products with `stiffness`.
        if system.structure.is_steady:
            self.stiffness = [system.stiffness_at(0.0)] * scheme.stages
            self.operators = [slow_modes.operator(self.stiffness[0], 0.0)] * scheme.stages
        else:
            self.stiffness = [system.mass.blank() for _ in scheme.nodes]

    def move_to(self, times: Array, length: float, rules: Sequence[StageRule]) -> None:
        """There is a rule for each term."""
        system = self.system
        self.times = times
        self.length = length
        self.maps = [rule.step(self.scheme, length) for rule in rules]
        self.shifts = np.array([step_map.shifts for step_map in self.maps])  # By (term, eigenvalue).
        self.factors = [term.factors(times) for term in system.terms]
        if system.structure.is_steady:
            self.loads = system.load.combine(times, np.eye(len(times)))
            return
        self.loads = np.empty((len(times), system.size))
        self.operators = []
        for load, matrix, t in zip(self.loads, self.stiffness, times, strict=True):
            matrix.set_sum((1.0, system.stiffness_at(t)))
            self.operators.append(self.slow_modes.operator(matrix, t))
            load[:] = system.load.at(t)

    def average_loads(self, left_out: float = 0.0) -> None:
        """For a first step whose load is singular at 0: the polynomial with the load's moments.

        Each scheme splits the step at a node of its own, so that the quadratures of two schemes differ.
        The fraction `left_out` of the step, at its start, does not count.
        """
        edges = self.length * np.array([0, self.scheme.nodes[-2], 1])
        times, weights = composite_rule(edges, 2 * self.scheme.stages)
        weights = np.where(times < left_out * self.length, 0, weights)
        tests = self.scheme.through_stages(times / self.length).T * weights / self.length
        self.loads = self.system.load.combine(times, tests / self.scheme.matrix[-1][:, None])


class TermStep(NamedTuple):
    """One term in one step. `history` is `read Y`, the part of its derivative that the past gives."""

    term: MassTerm
    map: StepMap
    history: Array
    factor_increments: Array

    def extended(self, increments: Array) -> Array:
        return np.hstack([increments, self.factor_increments]) if self.factor_increments.size else increments

    def derivative(self, increments: Array) -> Array:
        """`φ(∂_t)` of the extended rows, at each stage."""
        return self.map.local @ self.extended(increments) + self.history


class Step:
    """The step from a `past`. `rounding` times its diagonal is added to a plain K (theory, section 5)."""

    def __init__(self, data: StageData, past: Past, rounding: float = 0.0) -> None:
        self.data = data
        self.start = past.state
        self._system = data.system
        by_term = zip(data.system.terms, data.maps, data.factors, past.terms, strict=True)
        self.terms = [
            TermStep(term, step_map, step_map.read @ memory.modes, factors - memory.factors)
            for term, step_map, factors, memory in by_term
        ]
        is_perturbed = rounding and data.operators[-1] is data.stiffness[-1]
        self._perturbation = rounding * data.stiffness[-1].diagonal() if is_perturbed else None
        self.reactions = np.zeros((0, 0))
        self.reaction_increments = np.zeros((0, 0))

    def forces(self, increments: Array) -> Array:
        """`b − K U + R(U)` at each stage. `reactions` keeps R, `reaction_increments` its input."""
        system = self._system
        states = self.start + increments
        forces = self.data.loads - self.transport(states)
        if system.nonlinear:
            self.reactions = system.nonlinear.stage_vectors(states, self.data.times, self.start)
            self.reaction_increments = increments.copy()
            forces += self.reactions
        return forces

    def transport(self, states: Array) -> Array:
        """`K U` at each stage. If K conserves mass, rounding must not change that over a long run."""
        flows = np.array([matrix @ state for matrix, state in zip(self.data.operators, states, strict=True)])
        if self._perturbation is not None:
            flows += self._perturbation * states
        if (weights := self.data.conserved_weights) is not None:
            # It is put back in proportion to |u|, so that none of it lands ahead of a front.
            amounts = np.abs(weights * states[-1])
            *losses, amount = reduce(self._system.comm, np.r_[flows.sum(axis=1), amounts.sum()])
            flows -= np.outer(losses, amounts / (amount or 1))
        return flows

    def inertia(self, increments: Array) -> Array:
        """`Σ_j φ_j(∂_t)(M_j (w − w₀) − r_j)` at each stage."""
        return total(each.term.moments(each.derivative(increments)) for each in self.terms)

    def residual(self, increments: Array) -> Array:
        return self.forces(increments) - self.inertia(increments)
