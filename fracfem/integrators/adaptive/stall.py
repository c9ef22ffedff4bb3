"""Telling a run that cannot go on from one that only passes through a very fast change."""

from fracfem.algebra.policy import SolverError

# Steps below this share of the time no longer move the clock much.
FROZEN = 1e-12
# No step is shorter than this share of the run.
SHORTEST = 1e-100
# A solution blows up if, while the clock is frozen, its norm and its rate of growth rise by these factors.
_NORM_RISES = 1e6
_RATE_RISES = 1e3
# Beyond this norm, squares would soon overflow.
_HUGE = 1e140
# So many failed steps end a run, unless the clock moves in between, or the steps grow by the second factor.
_MOST_FAILURES = 25
_RECOVERED = 1e5
# So many steps in a row end a run too, if each moves the clock and u by less than these shares.
_MOST_CREEPING = 100
_CLOCK_CREEPS = 1e-6
_STATE_CREEPS = 1e-4


class StallError(SolverError):
    """The steps have shrunk to nothing."""


class StallDetector:
    """It is told of each step, with the largest norm so far and the present rate of growth."""

    def __init__(self, final_time: float) -> None:
        self._shortest = SHORTEST * final_time
        self.failures = 0
        self._failed_length = 0.0
        self._cause = "the error does not fall with the step"
        self._peak_when_moving = self._growth_when_moving = 0.0
        self._creeping = 0

    def fail(self, length: float, cause: str) -> None:
        self.failures = self.failures + 1
        self._failed_length = length
        self._cause = cause

    def accept(self, t: float, length: float, peak: float, growth: float) -> None:
        is_moving = length >= FROZEN * t
        if is_moving or length > _RECOVERED * self._failed_length:
            self.failures = 0
        if is_moving or not self._growth_when_moving:
            self._peak_when_moving = peak
            self._growth_when_moving = growth
        has_exploded = (
            peak > _NORM_RISES * self._peak_when_moving and growth > _RATE_RISES * self._growth_when_moving
        )
        if has_exploded or peak > _HUGE:
            raise _blow_up(t, peak)

    def require_progress(self, t: float, clock_share: float, state_share: float) -> None:
        """A step has changed the time since the last event, and u, by these shares."""
        creeps = clock_share < _CLOCK_CREEPS and state_share < _STATE_CREEPS
        self._creeping = self._creeping + 1 if creeps else 0
        if self._creeping > _MOST_CREEPING:
            raise StallError(
                f"The steps make no headway at t = {t:.6g}. This happens when u is held at a jump of the "
                "reaction or of a Nonlinear function. Smooth the jump, for example with ufl.tanh."
            )

    def raise_if_stalled(self, t: float, length: float, peak: float, growth: float) -> None:
        """Before each try."""
        if self.failures < _MOST_FAILURES and length > self._shortest:
            return
        if growth > 0 and t > 0 and peak > self._peak_when_moving:
            raise _blow_up(t, peak)
        raise StallError(f"The solution cannot be continued past t = {t:.6g}, by any step: {self._cause}.")


def _blow_up(t: float, peak: float) -> StallError:
    return StallError(f"The solution blows up at t = {t:.6g}, where its norm has reached {peak:.3g}.")
