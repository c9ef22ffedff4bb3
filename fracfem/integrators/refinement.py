"""A corrected stepper, refined until its error estimate meets a tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.stepper import Stepping
from fracfem.integrators.storage import require_memory
from fracfem.model.data import SingularAtZeroError
from fracfem.schemes.convolution_quadrature import BDF
from fracfem.schemes.interpolation import Alikhanov, GradedL1
from fracfem.schemes.method import Stepper
from fracfem.space.policy import SolverError
from fracfem.space.system import System

_FEWEST_STEPS, _MOST_STEPS, _MOST_IN_VAIN = 32, 2**15, 2**11
_MOST_CHECKS = 64


@dataclass
class _Ladder:
    """One scheme run with twice the steps each time, and the relative changes from run to run."""

    scheme: Callable[[int], Stepper]
    steps: int = _FEWEST_STEPS // 2
    states: Array | None = None
    changes: list[float] = field(default_factory=list)
    vectors: int = 0

    def climb(self, system: System, times: Array, checks: Array) -> None:
        self.steps *= 2
        try:
            stepping = Stepping(system, self.scheme(self.steps), times[-1])
            states = np.array(list(stepping.run(checks)))
        except SolverError:
            if not system.reaction or self.steps >= _MOST_IN_VAIN:
                raise
            self.states, self.changes = None, []  # Newton may yet succeed with shorter steps.
            return
        if self.states is not None:
            change, size = system.norms(states - self.states), system.norms(states)
            rounding = 1e-14 * max(size.max(), system.norms([system.initial])[0])
            self.changes.append(float((np.maximum(change - rounding, 0) / np.maximum(size, 1e-300)).max()))
        self.states, self.vectors = states, stepping.history.vectors

    def gain(self, system: System) -> float:
        """The factor by which doubling the steps divides the error: as observed, up to the scheme's own."""
        best = 2 ** self.scheme(self.steps).expected_order(system.derivative)
        return float(np.clip(self.changes[-2] / max(self.changes[-1], 1e-300), 1.2, best))

    def error(self, system: System) -> float:
        """Richardson's estimate, doubled. The earlier change guards against a lucky last one."""
        if len(self.changes) < 2:
            return np.inf
        gain = self.gain(system)
        return 2 * max(self.changes[-1], self.changes[-2] / gain**1.5) / (gain - 1)

    def steps_for(self, system: System, tol: float) -> float:
        error = self.error(system)
        if not tol < error < np.inf:
            return self.steps
        return self.steps * 2 ** min(np.log(error / tol) / np.log(self.gain(system)), 60)


class Refinement:
    """Times that lie within a factor of 10 share a run, since a stepper resolves only t ≫ τ."""

    def __init__(self, system: System, tol: float) -> None:
        self._system, self._tol = system, tol
        self.error_estimate, self.vectors, self.methods = 0.0, 0, list[Stepper]()

    def run(self, times: Array) -> Iterator[Array]:
        """Yield w at increasing `times`."""
        if times[0] == 0:
            yield self._system.initial
        times = times[times > 0]
        decades = np.floor(np.log10(times[-1] / times) - 1e-9).clip(0)
        for decade in np.unique(decades)[::-1]:
            group = times[decades == decade]
            checks = group[np.unique(np.linspace(0, len(group) - 1, _MOST_CHECKS).round().astype(int))]
            require_memory(
                self._system.comm, 32.0 * len(checks) * self._system.size, "Refinement", "Pass a method."
            )
            ladder = self._refine(group, checks)
            self.error_estimate = max(self.error_estimate, ladder.error(self._system))
            self.vectors = max(self.vectors, ladder.vectors)
            self.methods.append(ladder.scheme(ladder.steps))
            if len(checks) == len(group) and ladder.states is not None:
                yield from ladder.states
            else:
                yield from Stepping(self._system, self.methods[-1], group[-1]).run(group)

    def _refine(self, times: Array, checks: Array) -> _Ladder:
        """Climb whichever ladder promises to reach the tolerance in the fewest steps."""
        system, tol = self._system, self._tol
        ladders = [_Ladder(scheme) for scheme in self._schemes()]
        while True:
            ladder = min(ladders, key=self._cost)
            if ladder.error(system) <= tol:
                return ladder
            hopeless = ladder.steps >= _MOST_IN_VAIN and ladder.steps_for(system, tol) > 2 * _MOST_STEPS
            if ladder.steps >= _MOST_STEPS or hopeless:
                return min(ladders, key=lambda ladder: ladder.error(system))
            try:
                ladder.climb(system, times, checks)
            except SingularAtZeroError:
                ladders.remove(ladder)
                if not ladders:
                    raise

    def _cost(self, ladder: _Ladder) -> float:
        """A graded scheme is a late reserve, for when the solution is too rough for BDF to show its order."""
        steps = ladder.steps_for(self._system, self._tol)
        return steps if isinstance(ladder.scheme(1), BDF) else 2 * max(steps, 2048)

    def _schemes(self) -> list[Callable[[int], Stepper]]:
        derivative = self._system.derivative
        # Advection tilts the spectrum, and only BDF2 is stable at every angle.
        orders = (4, 3, 2) if self._system.stiffness.is_symmetric or derivative.highest_order <= 0.8 else (2,)
        order = next(k for k in orders if not BDF(k, 1)._refusal(derivative))
        graded = [scheme for scheme in (Alikhanov, GradedL1) if not scheme(1)._refusal(derivative)]
        return [partial(BDF, order), *graded[:1]]
