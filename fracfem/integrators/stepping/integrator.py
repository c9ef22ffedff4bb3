"""A scheme with given steps, as an integrator."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.interface import Integrator, Outcome, Report, Stream
from fracfem.integrators.stepping.data_checks import warn_of_jumps, warn_of_pulses
from fracfem.integrators.stepping.resolution import ResolutionCheck
from fracfem.integrators.stepping.saving import StepperCheckpointer
from fracfem.integrators.stepping.scalar_runs import single_stage_responses
from fracfem.integrators.stepping.single_stage import Stepping
from fracfem.integrators.trajectory import Samples, room_for_states
from fracfem.schemes.method import SingleStage


class SteppingIntegrator(Integrator[SingleStage]):
    def solve(self) -> Outcome:
        kept = room_for_states(self.system, len(self.times))
        stepping = Stepping(self.system, self.method, self.times[-1])
        start, states = self._run(stepping, kept)
        for index, state in enumerate(states, start):
            kept[index] = state
        trajectory = stepping.expansion() or Samples(self.system.comm, self.times, kept)
        return Outcome(trajectory, Report(repr(self.method), stepping.history.vectors))

    def stream(self) -> Stream:
        return self._run(Stepping(self.system, self.method, self.times[-1]), kept=None)

    def _run(self, stepping: Stepping, kept: Array | None) -> Stream:
        """A checkpoint holds the rows of `kept` that are filled, and fills them again when it resumes."""
        if not self.method.integrates_load:
            warn_of_pulses(self.system, stepping.recurrence.grid)
        if self.system.derivative.is_bounded:
            recurrence, times = stepping.recurrence, self.times[self.times > 0]
            spans = [recurrence.output_nodes(t, recurrence.steps_before(t))[[0, -1]] for t in times]
            warn_of_jumps(self.system, times, np.array(spans))
        if self.checkpoint is None:
            return Stream(0, self._checked(stepping, 0, stepping.run(self.times)))
        saver = StepperCheckpointer(self.checkpoint, stepping, self.times, kept)
        start = saver.resume()
        return Stream(
            start, self._checked(stepping, start, stepping.run(self.times, start, saver.save_if_due))
        )

    def _checked(self, stepping: Stepping, start: int, states: Iterator[Array]) -> Iterator[Array]:
        history = stepping.history
        scalar_run = partial(single_stage_responses, stepping.recurrence, history.modes, history.window)
        check = ResolutionCheck(self.system, self.method, stepping.recurrence.grid, self.times, scalar_run)
        for t, state in zip(self.times[start:], states, strict=True):
            recent = history.live[-3:]
            has_increments = len(recent) > 1 and not self.method.integrates_load
            check(t, state, recent, recent[-1] - recent[-2] if has_increments else None)
            yield state
