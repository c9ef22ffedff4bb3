"""The step of BDF, L1 and every other scheme with one stage: a sum over the past, and one solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fracfem.algebra.storage import require_memory
from fracfem.checks import Array
from fracfem.integrators.checkpoint import numbered
from fracfem.integrators.newton import NewtonSolver
from fracfem.integrators.slow_modes import NEGLIGIBLE_ROUNDING, SlowModes
from fracfem.integrators.stepping.history import History
from fracfem.integrators.stepping.linear_step import LinearStepSolver
from fracfem.integrators.stepping.run import RunOnGrid
from fracfem.integrators.stepping.scalar_runs import single_stage_responses
from fracfem.integrators.stepping.starting_steps import starting_moments
from fracfem.integrators.time_factors import jumps
from fracfem.integrators.trajectory import Expansion
from fracfem.parallel import collective
from fracfem.schemes.method import SingleStage
from fracfem.schemes.petrov_galerkin import AveragedRecurrence
from fracfem.semidiscrete.system import SemidiscreteSystem

# The FFT that gives the weights takes this much memory for each step.
_BYTES_PER_WEIGHT = 500.0


class SingleStageRun(RunOnGrid):
    """`state` is U^n, `stage` is the result of the last solve, and `history` holds the increments."""

    def __init__(self, system: SemidiscreteSystem, method: SingleStage, final_time: float) -> None:
        steps = int(method.steps or 0)
        require_memory(
            system.comm, _BYTES_PER_WEIGHT * steps, f"The weights of {steps} steps", "Take fewer steps."
        )
        load_jumps = jumps(system.comm, system.trace.factors if method.integrates_load else [], final_time)
        self.system = system
        self.method = method
        with collective(system.comm):
            self.recurrence = method.recurrence(system.terms[0].derivative, final_time, load_jumps)
        self.grid = self.recurrence.grid
        self.final_time = self.grid[-1]
        self.history = History.of(system.comm, system.size, self.recurrence, method.history)
        self.state = system.initial.copy()
        self.stage = system.initial.copy()
        self._slow_modes = SlowModes(system, final_time, NEGLIGIBLE_ROUNDING)
        self.solver: NewtonSolver | LinearStepSolver
        if system.nonlinear:
            self.solver = NewtonSolver(system, system.nonlinear, self._slow_modes)
        else:
            self.solver = LinearStepSolver(system, steps, self._slow_modes)
        if starting := self.recurrence.starting:
            self._starting_moments = starting_moments(
                system, starting, method.expected_order(system.derivative)
            )

    def step(self) -> None:
        """`(σM + K) Y = b_n + σM (U^n − Σ_{j<n} C[n, j] X_j / σ)` (theory, eq. 4.2)."""
        recurrence = self.recurrence
        n = self.steps_done
        row, diagonal_weight = self.history.begin_step()  # The row holds Σ_{j<n} C[n, j] X_j.
        shift = recurrence.shift(diagonal_weight)
        recurrence.predict(self.state, row, shift)  # Now the row holds the bracket.
        rhs = self.system.mass @ row
        rhs *= shift
        self.add_load(n, rhs)
        self.stage = self.solver.solve(recurrence.stage_time(n), [shift], rhs, guess=self.stage)
        self.state = recurrence.advance(self.state, row, self.stage, shift)  # Now the row holds X_n.
        self.history.end_step()
        self.steps_done += 1

    def add_load(self, n: int, rhs: Array) -> None:
        """b_n, with the corrections of the first steps (theory, eq. 4.8) or the starting weights (4.18)."""
        system = self.system
        recurrence = self.recurrence
        if system.load:
            times, weights = zip(*recurrence.load_rule(n), strict=True)
            rhs += system.load.combine(times, np.array([weights]))[0]
        if correction := recurrence.initial_weight(n):
            rhs -= correction * (self._slow_modes.operator(system.stiffness_at(0.0), 0.0) @ system.initial)
            if system.nonlinear:
                rhs += correction * system.nonlinear.vector(system.initial, 0.0)
        if recurrence.starting:
            rhs -= recurrence.starting.weights[n] @ self._starting_moments
        if system.initial_rate is not None and recurrence.rate_weights is not None:
            rhs += recurrence.rate_weights[n] * (system.mass @ system.initial_rate)

    def steps_before(self, t: float) -> int:
        return self.recurrence.steps_before(t)

    def state_at(self, t: float) -> Array:
        return self.state + self.history.output_offset(self.recurrence, t)

    def interpolation_span(self, t: float) -> Array:
        return self.recurrence.output_nodes(t, self.steps_before(t))[[0, -1]]

    def is_corrected(self, step: int) -> bool:
        return bool(self.recurrence.initial_weight(step - 1))

    def latest_changes(self) -> tuple[Array, Array | None]:
        rows = self.history.live[-3:]
        holds_increments = not isinstance(self.recurrence, AveragedRecurrence)
        return rows, rows[-1] - rows[-2] if holds_increments and len(rows) > 1 else None

    def scalar_responses(self, eigenvalues: Array, times: Array) -> Iterator[Array]:
        return single_stage_responses(
            self.recurrence, self.history.modes, self.history.window, eigenvalues, times
        )

    def history_vectors(self) -> int:
        return self.history.vectors

    def expansion(self) -> Expansion | None:
        """Petrov–Galerkin's solution is a function of time, which a full history gives anywhere."""
        if self.history.modes or not isinstance(self.recurrence, AveragedRecurrence):
            return None
        memory = self.recurrence.memory
        steps = range(self.steps_done)

        def coefficients(times: Array) -> Array:
            return np.array([np.r_[1, memory.at(t, steps)] for t in times])

        return Expansion(self.system.comm, [self.state[None], self.history.live], coefficients)

    def identity(self) -> dict[str, Any]:
        return super().identity() | self.recurrence.signatures

    def header(self) -> dict[str, Any]:
        return self.history.header()

    def restore(self, header: dict[str, Any]) -> None:
        self.history = self.history.resumed(header, self.steps_done)

    def vectors(self) -> Iterator[tuple[str, Array]]:
        yield "anchor", self.state
        yield "stage", self.stage
        yield from numbered("history", self.history.live)
