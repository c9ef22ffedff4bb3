"""The step of a scheme with several stages, on the stage solver of `AdaptiveSteps`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fracfem.algebra.storage import require_memory
from fracfem.checks import Array
from fracfem.integrators.checkpoint import numbered
from fracfem.integrators.radau.full_solve import advising_more_steps, solve_stages
from fracfem.integrators.radau.solver import StageSolver
from fracfem.integrators.radau.step import Past, StageData, Step
from fracfem.integrators.slow_modes import NEGLIGIBLE_ROUNDING, SlowModes
from fracfem.integrators.stepping.run import RunOnGrid
from fracfem.integrators.stepping.scalar_runs import multi_stage_responses
from fracfem.schemes.method import MultiStage
from fracfem.schemes.recurrence import SAME_TIME
from fracfem.semidiscrete.system import SemidiscreteSystem

# The history carries the rounding of earlier steps, so errors are judged by at least this much of the peak.
_LEAST_FRACTION_OF_PEAK = 1e-3
# The grid and its temporaries take this much memory for each step.
_BYTES_PER_NODE = 50.0


class MultiStageRun(RunOnGrid):
    def __init__(self, system: SemidiscreteSystem, method: MultiStage, final_time: float) -> None:
        require_memory(
            system.comm, _BYTES_PER_NODE * method.steps, f"{method.steps} steps", "Take fewer steps."
        )
        self._system = system
        self.method = method
        self.grid = method.nodes(system.derivative, final_time)
        self.final_time = final_time
        self.scheme, self._relaxations = method.stage_rule(system.derivative, final_time)
        self._data = StageData(system, self.scheme, SlowModes(system, final_time, NEGLIGIBLE_ROUNDING))
        self._solver = StageSolver(system, final_time)
        self._past = Past.at_start(system, [self._relaxations])
        self.state = self._past.state
        self._peaks = np.zeros(1)

    def step(self) -> None:
        start, end = self.grid[self.steps_done : self.steps_done + 2]
        sizes = self._system.norms_by_part([self.state])[0]
        self._peaks = np.maximum(self._peaks, sizes)
        # Data that jump at the end of the step count with their value before the jump.
        times = (start + (end - start) * self.scheme.nodes) * (1 - SAME_TIME)
        self._data.move_to(times, end - start, [self._relaxations])
        least_sizes = np.maximum(sizes, _LEAST_FRACTION_OF_PEAK * self._solver.regrowth * self._peaks)
        step = Step(self._data, self._past)
        with advising_more_steps():
            self._increments = solve_stages(self._solver, step, least_sizes)
        self._solver.accept(self._increments)
        self._past.advance(step, self._increments)
        self._previous_state = self.state
        self.state = self._past.state
        if self._system.nonlinear:
            self._system.nonlinear.accept(self.state, end)
        self.steps_done += 1

    def steps_before(self, t: float) -> int:
        return int(np.searchsorted(self.grid, t * (1 - SAME_TIME)))

    def state_at(self, t: float) -> Array:
        start, end = self.grid[self.steps_done - 1 : self.steps_done + 1]
        return (
            self._previous_state + self.scheme.polynomial((t - start) / (end - start))[0] @ self._increments
        )

    def interpolation_span(self, t: float) -> Array:
        """The last stage is right whatever happens before it, and a jump on a node spoils neither step."""
        after = self.steps_before(t)
        span = self.grid[after - 1 : after + 1] * [1 + SAME_TIME, 1 - SAME_TIME]
        return span if t < span[1] else np.zeros(2)

    def latest_changes(self) -> tuple[Array, None]:
        return self._increments, None

    def scalar_responses(self, eigenvalues: Array, times: Array) -> Iterator[Array]:
        return multi_stage_responses(self.scheme, self._relaxations, self.grid, eigenvalues, times)

    def history_vectors(self) -> int:
        return len(self._past.modes)

    def header(self) -> dict[str, Any]:
        return {"peak": self._peaks.squeeze().tolist(), "rates": self._relaxations.rates.tolist()}

    def restore(self, header: dict[str, Any]) -> None:
        self._peaks = np.atleast_1d(header["peak"])

    def vectors(self) -> Iterator[tuple[str, Array]]:
        yield "state", self.state
        yield from numbered("history", self._past.modes)
