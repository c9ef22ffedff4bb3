"""Given steps with several stages each, on the stage solver of `AdaptiveSteps`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fracfem.algebra.storage import require_memory
from fracfem.checks import Array
from fracfem.integrators.checkpoint import CheckpointFile
from fracfem.integrators.interface import Integrator, Outcome, Report, Stream
from fracfem.integrators.progress import progress_bar
from fracfem.integrators.radau.damped import naming_failures, solve_stages
from fracfem.integrators.radau.solver import StageSolver
from fracfem.integrators.radau.step import Past, StageData, Step
from fracfem.integrators.stepping.data_checks import warn_of_jumps, warn_of_pulses
from fracfem.integrators.stepping.resolution import ResolutionCheck
from fracfem.integrators.stepping.saving import describe
from fracfem.integrators.stepping.scalar_runs import multi_stage_responses
from fracfem.integrators.trajectory import Samples, room_for_states
from fracfem.schemes.method import MultiStage

# The history carries the rounding of earlier steps, so errors are judged by at least this share of the peak.
_DECAYED = 1e-3
# Nodes are products, and may differ by this share from the same time as the user wrote it.
_SAME_TIME = 1e-14


class StagedIntegrator(Integrator[MultiStage]):
    def solve(self) -> Outcome:
        kept = room_for_states(self.system, len(self.times))
        run = _Run(self, kept)
        for index, state in enumerate(run.states(), run.delivered):
            kept[index] = state
        report = Report(repr(self.method), len(run.past.modes))
        return Outcome(Samples(self.system.comm, self.times, kept), report)

    def stream(self) -> Stream:
        run = _Run(self, outputs=None)
        return Stream(run.delivered, run.states())


class _Run:
    """`outputs` holds the delivered states, if the caller keeps them."""

    def __init__(self, task: StagedIntegrator, outputs: Array | None) -> None:
        system, method, times = task.system, task.method, task.times
        self._system, self._times = system, times
        require_memory(system.comm, 50.0 * method.steps, f"{method.steps} steps", "Take fewer steps.")
        self._grid, self._outputs = method.nodes(system.derivative, times[-1]), outputs
        scheme, self._relaxations = method.stage_rule(system.derivative, times[-1])
        self._data, self._solver = StageData(system, scheme), StageSolver(system)
        self.past = Past.at_start(system, self._relaxations)
        self.delivered, self._done, self._peak = 0, 0, 0.0

        self._steps_before = np.searchsorted(self._grid, times * (1 - _SAME_TIME))
        scalar_run = partial(multi_stage_responses, scheme, self._relaxations, self._grid)
        self._check = ResolutionCheck(system, method, self._grid, times, scalar_run)
        warn_of_pulses(system, self._grid)
        if system.derivative.is_bounded:
            # The last stage is right whatever happens before it, and a jump on a node spoils neither step.
            after = self._steps_before[times > 0]
            spans = self._grid[np.column_stack([after - 1, after])] * (1 + _SAME_TIME * np.array([1, -1]))
            is_inside = times[times > 0] < spans[:, 1]
            warn_of_jumps(system, times[times > 0], np.where(is_inside[:, None], spans, 0))

        self._file = task.checkpoint and CheckpointFile(
            task.checkpoint, system, times, describe(method, self._grid), holds_outputs=outputs is not None
        )
        if self._file:
            self._resume(self._file)

    def states(self) -> Iterator[Array]:
        """Those that have not been delivered yet."""
        if self._times[self.delivered] == 0:
            self.delivered += 1
            yield self._system.initial
        steps = len(self._grid) - 1
        with progress_bar(self._system.comm, steps, self._done, unit="step") as progress:
            while self._done < steps:
                (start, end), before = self._grid[self._done : self._done + 2], self.past.state
                increments = self._step(start, end - start)
                due = np.searchsorted(self._steps_before, self._done, side="right")
                for t in self._times[self.delivered : due]:
                    self.delivered += 1
                    state = before + self._data.scheme.polynomial((t - start) / (end - start))[0] @ increments
                    self._check(t, state, increments)
                    yield state
                progress.update()
                if self._file and self._done < steps and self._file.is_due(self._done):
                    self._save(self._file)

    def _step(self, start: float, length: float) -> Array:
        data, size = self._data, float(self._system.norms([self.past.state])[0])
        self._peak = max(self._peak, size)
        # Data that jump at the end of the step count with their value before the jump.
        data.move_to((start + length * data.scheme.nodes) * (1 - _SAME_TIME), length, self._relaxations)
        with naming_failures(f"Step {self._done + 1} of {len(self._grid) - 1}, t = {start + length:g}"):
            increments = solve_stages(self._solver, Step(data, self.past), max(size, _DECAYED * self._peak))
        self._solver.accept(increments)
        self.past.advance(data.map, increments)
        if self._system.nonlinear:
            self._system.nonlinear.require_positive_diffusivity(self.past.state, start + length)
        self._done += 1
        return increments

    def _save(self, file: CheckpointFile) -> None:
        header = {
            "steps_done": self._done,
            "outputs_delivered": self.delivered,
            "peak": self._peak,
            "rates": self._relaxations.rates.tolist(),
            "reaction_at_anchor": file.reaction_signature(self.past.state, self._times[-1]),
        }
        file.save(header, self._vectors())

    def _resume(self, file: CheckpointFile) -> None:
        if (header := file.read_header()) is None:
            return
        self._done, self.delivered = header["steps_done"], header["outputs_delivered"]
        self._peak = header["peak"]
        file.read_into(self._vectors())
        file.require_same_reaction(header["reaction_at_anchor"], self.past.state, self._times[-1])

    def _vectors(self) -> Iterator[tuple[str, Array]]:
        yield "state", self.past.state
        yield from ((f"history/{i}", row) for i, row in enumerate(self.past.modes))
        if self._outputs is not None:
            yield from ((f"output/{i}", row) for i, row in enumerate(self._outputs[: self.delivered]))
