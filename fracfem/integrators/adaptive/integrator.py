"""Marches at ever tighter local tolerances, until each output meets `tol`."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.adaptive.control import StepSizeController
from fracfem.integrators.adaptive.events import EventLocator
from fracfem.integrators.adaptive.paired_stepper import LEAST_TOLERANCE, PairedStepper, StepPolynomial
from fracfem.integrators.adaptive.stall import StallError
from fracfem.integrators.adaptive.trajectory import KeptSteps, SteppedTrajectory
from fracfem.integrators.checkpoint import Checkpointer, Resumable, numbered
from fracfem.integrators.interface import Integrator, Outcome, Report, Stream
from fracfem.integrators.trajectory import allocate_states
from fracfem.runtime.progress import progress_bar
from fracfem.schemes.method import AdaptiveSteps

# The first march gives each step this share of `tol`. Most errors fade, so they seldom add up to more.
_FIRST_SHARE = 0.25
# A march that follows a miss aims at this share of `tol`, and tightens its steps by a factor in this range.
_AIM = 0.2
_TIGHTENING = (1e-4, 0.1)
# Above this, errors no longer fall in proportion, so a march that gains nothing may still be on its way.
_SMALL_ERROR = 0.01
# A run that stalls at a looser local tolerance is repeated at this one before it says so.
_CONFIRMING = 1e-8
# A stream warns again when its error has grown by this factor.
_WORSE = 10.0

_SENSITIVE = "The solution is too sensitive for double precision, or the data are noisy or too singular."
_NOISY = "The data are too rough in time, as when they are rounded or computed in single precision."


@dataclass
class ErrorRecord:
    """What outlasts a march: the largest error of the outputs, and the last miss."""

    error: float = 0.0
    missed_output: int = -1
    missed_by: float = 0.0
    has_given_up: bool = False
    has_stalled: bool = False


class AdaptiveIntegrator(Integrator[AdaptiveSteps]):
    def solve(self) -> Outcome:
        kept = allocate_states(self.system, len(self.times))
        steps = KeptSteps(self.system, self.tol)
        run = _Run(self, kept, steps)
        for index, state in enumerate(run.states(), run.delivered):
            kept[index] = state
        self.warn_if_missed(run.ledger.error, run.obstacle)
        trajectory = SteppedTrajectory(self.system, self.times, kept, steps, self._solve_again)
        return Outcome(
            trajectory, Report(repr(self.method), 2 * len(run.march.relaxations), run.ledger.error)
        )

    def stream(self) -> Stream:
        run = _Run(self)
        return Stream(run.delivered, self._with_warnings(run))

    def _with_warnings(self, run: "_Run") -> Iterator[Array]:
        """A stream may never reach its end, so it warns before it yields a state that misses."""
        reported = 0.0
        for state in run.states():
            if run.ledger.error > max(self.tol, _WORSE * reported):
                reported = run.ledger.error
                self.warn_if_missed(reported, run.obstacle)
            yield state

    def _solve_again(self, times: Array) -> Iterator[Array]:
        return AdaptiveIntegrator(self.system, self.method, times, self.tol).stream().states


class _Run(Resumable):
    """`outputs` holds the delivered states, if the caller keeps them, and `steps` gets the accepted steps."""

    def __init__(
        self, task: AdaptiveIntegrator, outputs: Array | None = None, steps: KeptSteps | None = None
    ) -> None:
        self._task = task
        self._steps = steps
        self._watch = EventLocator(task.system, task.times)
        self.final_time = task.times[-1]
        self.ledger = ErrorRecord()
        self._start_march(_FIRST_SHARE * task.tol)
        self._checkpointer = task.checkpoint and Checkpointer(
            task.checkpoint, task.system, task.times, self, outputs
        )

    @property
    def obstacle(self) -> str:
        """What to blame for a miss."""
        return _NOISY if self._watch.noise > self._task.tol else _SENSITIVE

    def _start_march(self, local_tol: float) -> None:
        task = self._task
        self.march = PairedStepper(
            task.system, task.times, self._watch, task.tol, max(local_tol, LEAST_TOLERANCE)
        )
        self.state = self.march.pasts[0].state
        if self._steps:
            self._steps.clear()

    def states(self) -> Iterator[Array]:
        """The states that have not been delivered yet."""
        system = self._task.system
        times = self._task.times
        ledger = self.ledger
        if times[self.delivered] == 0:
            self.delivered += 1
            yield system.initial
        with progress_bar(system.comm, total=float(times[-1]), initial=self.march.t, unit="time") as bar:
            while True:
                try:
                    fine, coarse = self.march.step()
                except StallError:
                    # Near a threshold, a loose tolerance may be all that makes a solution blow up.
                    if ledger.has_stalled or self.march.local_tol <= _CONFIRMING:
                        raise
                    ledger.has_stalled = True
                    self._start_march(_CONFIRMING)
                    continue
                self.steps_done += 1
                self.state = self.march.pasts[0].state
                if self._steps:
                    self._steps.offer(fine, coarse, self.march.error)
                yield from self._outputs_of(fine, coarse)
                if self.delivered == len(times):
                    return
                bar.update(self.march.t - bar.n)
                if self._checkpointer:
                    self._checkpointer.save_if_due(self)

    def _outputs_of(self, fine: StepPolynomial, coarse: StepPolynomial) -> Iterator[Array]:
        """Yield the outputs within a step, up to one that misses `tol` and starts a new march."""
        times = self._task.times
        ledger = self.ledger
        for t in times[self.delivered : np.searchsorted(times, fine.end, side="right")]:
            state = fine.at(t)
            error = 1.0 if self.march.has_strayed else self.march.error(state, coarse.at(t))
            if error > self._task.tol and self._tighten(error):
                return
            self.delivered = self.delivered + 1
            ledger.error = max(ledger.error, error, self._watch.noise)
            yield state

    def _tighten(self, error: float) -> bool:
        """Start a tighter march, unless the last one showed that this gains nothing."""
        ledger = self.ledger
        local_tol = self.march.local_tol
        is_stuck = ledger.missed_output == self.delivered and ledger.missed_by / 1.2 < error < _SMALL_ERROR
        ledger.has_given_up |= is_stuck or local_tol <= max(LEAST_TOLERANCE, self._watch.noise)
        if ledger.has_given_up:
            return False
        ledger.missed_output = self.delivered
        ledger.missed_by = error
        self._start_march(local_tol * float(np.clip(_AIM * self._task.tol / error, *_TIGHTENING)))
        return True

    def identity(self) -> dict[str, Any]:
        return {"scheme": repr(self._task.method), "tol": [self._task.tol]}

    def header(self) -> dict[str, Any]:
        march = self.march
        return {
            "ledger": asdict(self.ledger) | {"delivered": self.delivered},
            "local_tol": march.local_tol,
            "t": march.t,
            "peak": march.peak,
            "has_strayed": march.has_strayed,
            "controller": asdict(march.controller),
            "events": self._watch.events.tolist(),
            "shortest_step": march.relaxations.shortest_step,
            "rates": march.relaxations.rates.tolist(),
        }

    def restore(self, header: dict[str, Any]) -> None:
        self.delivered = header["ledger"].pop("delivered")
        self.ledger = ErrorRecord(**header["ledger"])
        self._start_march(header["local_tol"])
        march = self.march
        march.use_modes_for(header["shortest_step"])
        march.t = header["t"]
        march.peak = header["peak"]
        march.has_strayed = header["has_strayed"]
        march.controller = StepSizeController(**header["controller"])
        self.state = march.pasts[0].state
        self._watch.events = np.array(header["events"])

    def vectors(self) -> Iterator[tuple[str, Array]]:
        for name, past in zip(("fine", "coarse"), self.march.pasts, strict=True):
            yield f"{name}/state", past.state
            yield from numbered(name, past.modes)
