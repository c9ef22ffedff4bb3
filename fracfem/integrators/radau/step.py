"""One step: `M (local X + read Y) = F(t_j, u_n + X_j)` for the stages' increments X (theory, eq. 5.4)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from fracfem.algebra.profiling import logged
from fracfem.algebra.storage import require_memory
from fracfem.checks import Array
from fracfem.laplace.quadrature import composite_rule
from fracfem.parallel import reduce
from fracfem.schemes.radau import Radau
from fracfem.schemes.relaxations import Relaxations, StageRule, StepMap
from fracfem.semidiscrete.system import SemidiscreteSystem


@dataclass
class Past:
    """All that a run carries from step to step: the solution, and a row for each mode of its memory."""

    state: Array
    modes: Array

    @classmethod
    def at_start(cls, system: SemidiscreteSystem, relaxations: Relaxations) -> "Past":
        require_modes(system, relaxations)
        modes = np.zeros((len(relaxations), system.size))
        if system.initial_rate is not None:
            modes[relaxations.is_wave] = -system.initial_rate
        return cls(system.initial.copy(), modes)

    @logged("History")
    def advance(self, step_map: StepMap, increments: Array) -> None:
        self.state = self.state + increments[-1]
        if self.modes.size:
            inject = step_map.inject
            drivers = increments
            if step_map.feedback is not None:
                inject = np.hstack([inject, step_map.feedback])
                drivers = np.vstack([increments, step_map.read @ self.modes])
            self.modes *= step_map.decay[:, None]
            blas.dgemm(1.0, drivers.T, inject.T, 1.0, self.modes.T, overwrite_c=True)


def require_modes(system: SemidiscreteSystem, relaxations: Relaxations) -> None:
    what = f"A history of {len(relaxations)} vectors"
    require_memory(system.comm, 8.0 * len(relaxations) * system.size, what, "Use more machines.")


class StageData:
    """The loads and the stiffness at the stages of one scheme. `move_to` evaluates them for a step."""

    def __init__(self, system: SemidiscreteSystem, scheme: Radau) -> None:
        self.system = system
        self.scheme = scheme
        self.conserved_weights = system.conserved_weights()
        first = system.stiffness_at(0.0)
        self.stiffness = [first if system.structure.is_steady else first.blank() for _ in scheme.nodes]

    def move_to(self, times: Array, length: float, rule: StageRule) -> None:
        system = self.system
        self.times = times
        self.length = length
        self.map = rule.step(self.scheme, length)
        self.shifts = self.map.shifts
        if system.structure.is_steady:
            self.loads = system.load.combine(times, np.eye(len(times)))
            return
        self.loads = np.empty((len(times), system.size))
        for load, matrix, t in zip(self.loads, self.stiffness, times, strict=True):
            matrix.set_sum((1.0, system.stiffness_at(t)))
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


class Step:
    """The step from one `past`. `rounding` adds that multiple of K's diagonal to K (theory, section 5)."""

    def __init__(self, data: StageData, past: Past, rounding: float = 0.0) -> None:
        self.data = data
        self.start = past.state
        self._system = data.system
        self.history = data.map.read @ past.modes
        self._perturbation = rounding * data.stiffness[-1].diagonal() if rounding else None
        self.reactions = np.zeros((0, 0))
        self.reaction_increments = np.zeros((0, 0))

    def forces(self, increments: Array) -> Array:
        """`b − K U + R(U)` at each stage. `reactions` keeps R, `reaction_increments` its input."""
        system = self._system
        states = self.start + increments
        forces = self.data.loads - self.transport(states)
        if system.nonlinear:
            pairs = zip(states, self.data.times, strict=True)
            self.reactions = np.array(
                [system.nonlinear.vector(state, t, beside=self.start) for state, t in pairs]
            )
            self.reaction_increments = increments.copy()
            forces += self.reactions
        return forces

    def transport(self, states: Array) -> Array:
        """`K U` at each stage. If K conserves mass, rounding must not change that over a long run."""
        flows = np.array([matrix @ state for matrix, state in zip(self.data.stiffness, states, strict=True)])
        if self._perturbation is not None:
            flows += self._perturbation * states
        if (weights := self.data.conserved_weights) is not None:
            *losses, volume = reduce(self._system.comm, np.r_[flows.sum(axis=1), weights.sum()])
            flows -= np.outer(losses, weights / volume)
        return flows

    def inertia(self, increments: Array) -> Array:
        """`M φ(∂_t)(u − u₀)` at each stage."""
        return self._system.mass.times_rows(self.data.map.local @ increments + self.history)

    def residual(self, increments: Array) -> Array:
        return self.forces(increments) - self.inertia(increments)
