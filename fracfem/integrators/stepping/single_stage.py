"""The one stepping loop, which runs every scheme."""

from collections.abc import Callable, Iterator

import numpy as np

from fracfem.algebra.policy import SolverError
from fracfem.algebra.storage import require_memory
from fracfem.checks import Array
from fracfem.integrators.newton import NewtonSolver
from fracfem.integrators.progress import progress_bar
from fracfem.integrators.stepping.history import History, choose_modes
from fracfem.integrators.stepping.starting_steps import starting_moments
from fracfem.integrators.time_factors import jumps
from fracfem.integrators.trajectory import Expansion
from fracfem.schemes.method import SingleStage
from fracfem.schemes.petrov_galerkin import AveragedRecurrence
from fracfem.space.system import System


class Stepping:
    """One run of a scheme. `anchor`, `stage` and `history` are its whole state."""

    def __init__(self, system: System, method: SingleStage, final_time: float) -> None:
        self.system, self.method = system, method
        steps = int(method.steps or 0)
        require_memory(system.comm, 500.0 * steps, f"The weights of {steps} steps", "Take fewer steps.")
        load_jumps = jumps(system.comm, system.trace.factors if method.integrates_load else [], final_time)
        self.recurrence = method.recurrence(system.derivative, final_time, load_jumps)
        memory = self.recurrence.memory
        modes = choose_modes(system.comm, system.global_size, memory, steps, method.history)
        self.history = History(system.comm, system.size, memory, steps, modes, memory.window)
        self.anchor, self.stage = system.initial.copy(), system.initial.copy()
        self._solver = NewtonSolver(system, system.nonlinear) if system.nonlinear else system.solver(steps)
        self._shift = np.nan
        if starting := self.recurrence.starting:
            order = method.expected_order(system.derivative)
            self._starting_moments = starting_moments(system, starting, order)

    def run(
        self, times: Array, start: int = 0, after_step: Callable[[int], None] | None = None
    ) -> Iterator[Array]:
        """Yield w at increasing `times`, from the index `start` on.

        `after_step` runs once the outputs of a step have been taken, and is told how many have been so far.
        """
        recurrence, history = self.recurrence, self.history
        progress = progress_bar(self.system.comm, recurrence.steps, history.done, unit="step")
        first = history.done
        with progress:
            for index, t in enumerate(times[start:], start):
                for _ in range(history.done, recurrence.steps_before(t)):
                    if after_step and history.done > first:
                        after_step(index)
                    self._step()
                    progress.update()
                if t == 0:
                    yield self.system.initial
                else:
                    stored = history.done - history.absorbed
                    weights = recurrence.output_weights(t, history.done, stored, history.modes)
                    yield self.anchor + history.latest(weights)

    def _step(self) -> None:
        system, recurrence, n = self.system, self.recurrence, self.history.done
        row, diagonal = self.history.begin_step()
        shift, t = recurrence.shift(diagonal), recurrence.stage_time(n)
        recurrence.predict(self.anchor, row, shift)
        rhs = system.mass @ row
        rhs *= shift
        if system.load:
            times, weights = zip(*recurrence.load_rule(n), strict=True)
            rhs += system.load.combine(times, np.array([weights]))[0]
        if weight := recurrence.initial_weight(n):
            rhs += weight * system.initial_force
        if recurrence.starting:
            rhs -= recurrence.starting.weights[n] @ self._starting_moments
        if system.has_rate and recurrence.rate_weights is not None:
            rhs += recurrence.rate_weights[n] * system.rate_moments[system.free]
        try:
            self.stage = self._solve(t, shift, rhs)
        except SolverError as error:
            raise SolverError(
                f"Step {n + 1} of {recurrence.steps}, t = {recurrence.grid[n + 1]:g}: {error}"
            ) from None
        if system.nonlinear:
            system.nonlinear.require_positive_diffusivity(self.stage, t)
        self.anchor = recurrence.advance(self.anchor, row, self.stage, shift)
        self.history.end_step()

    def _solve(self, t: float, shift: float, rhs: Array) -> Array:
        if isinstance(self._solver, NewtonSolver):
            return self._solver.solve(t, shift, rhs, self.stage)
        if self.system.stiffness.varies or not abs(shift - self._shift) <= 1e-11 * shift:
            self._solver.prepare(shift, self.system.stiffness_at(t))
            self._shift = shift
        return self._solver.solve(rhs, self.stage)

    def expansion(self) -> Expansion | None:
        """The finished run at any time, if the scheme defines that and the history is full."""
        if self.history.modes or not isinstance(self.recurrence, AveragedRecurrence):
            return None
        memory, steps = self.recurrence.memory, range(self.history.done)
        blocks = [self.anchor[None], self.history.live]
        return Expansion(
            self.system.comm, blocks, lambda times: np.array([np.r_[1, memory.at(t, steps)] for t in times])
        )
