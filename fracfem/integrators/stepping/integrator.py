"""The loop over given steps, with its outputs, checks and checkpoints."""

from collections.abc import Iterator

import numpy as np

from fracfem.algebra.policy import SolverError
from fracfem.checks import Array
from fracfem.integrators.checkpoint import Checkpointer
from fracfem.integrators.interface import Integrator, Outcome, Report, Stream
from fracfem.integrators.stepping.data_checks import warn_of_jumps, warn_of_pulses
from fracfem.integrators.stepping.multi_stage import MultiStageRun
from fracfem.integrators.stepping.resolution import ResolutionCheck
from fracfem.integrators.stepping.run import RunOnGrid
from fracfem.integrators.stepping.several_terms import SeveralTermsRun
from fracfem.integrators.stepping.single_stage import SingleStageRun
from fracfem.integrators.trajectory import Samples, allocate_states
from fracfem.runtime.progress import progress_bar
from fracfem.schemes.method import MultiStage, SingleStage


class SteppingIntegrator(Integrator[SingleStage | MultiStage]):
    def solve(self) -> Outcome:
        outputs = allocate_states(self.system, len(self.times))
        run, checkpointer = self._start(outputs)
        for index, state in enumerate(self._states(run, checkpointer), run.delivered):
            outputs[index] = state
        trajectory = run.expansion() or Samples(self.system.comm, self.times, outputs)
        return Outcome(trajectory, Report(repr(self.method), run.history_vectors()))

    def stream(self) -> Stream:
        run, checkpointer = self._start(outputs=None)
        return Stream(run.delivered, self._states(run, checkpointer))

    def _start(self, outputs: Array | None) -> tuple[RunOnGrid, Checkpointer | None]:
        run: RunOnGrid
        scheme = None
        if isinstance(self.method, SingleStage):
            kind = SingleStageRun if self.system.has_plain_inertia else SeveralTermsRun
            run = kind(self.system, self.method, self.times[-1])
        else:
            run = MultiStageRun(self.system, self.method, self.times[-1])
            scheme = run.scheme
        if not self.method.integrates_load:
            warn_of_pulses(self.system, run.grid, scheme)
        if self.system.may_jump:
            times = self.times[self.times > 0]
            warn_of_jumps(self.system, times, np.array([run.interpolation_span(t) for t in times]))
        if self.checkpoint is None:
            return run, None
        return run, Checkpointer(self.checkpoint, self.system, self.times, run, outputs)

    def _states(self, run: RunOnGrid, checkpointer: Checkpointer | None) -> Iterator[Array]:
        """w at the times that have not been delivered yet."""
        steps = len(run.grid) - 1
        check = ResolutionCheck(self.system, run, self.times)
        with progress_bar(self.system.comm, steps, run.steps_done, unit="step") as progress:
            for t in self.times[run.delivered :]:
                for n in range(run.steps_done, run.steps_before(t)):
                    if checkpointer:
                        checkpointer.save_if_due(run)
                    try:
                        run.step()
                    except SolverError as error:
                        where = f"Step {n + 1} of {steps}, t = {run.grid[n + 1]:g}"
                        advice = self.system.nonlinear.advice() if self.system.nonlinear else ""
                        raise SolverError(f"{where}: {error}{advice}") from None
                    progress.update()
                state = run.state_at(t) if t > 0 else self.system.initial
                check(t, state)
                run.delivered += 1
                yield state
