"""The length of the next step, from the errors of the last ones."""

from dataclasses import dataclass

import numpy as np

# Steps aim at this fraction of the tolerance, so that few are rejected.
_TARGET_ERROR = 0.3
# A step is at most this many times the last. After a singular start the steps grow at up to this rate.
_LARGEST_FACTOR = 8.0
# A step is at least this fraction of the last, since a huge error says little of the length that is needed.
_SMALLEST_FACTOR = 1e-4
# A failure of Newton's method gives no error to go by, so it cuts the step to this fraction or less.
_FAILURE_FACTOR = 0.25
# One sudden rise of the error is no trend, so the prediction cuts the step to no less than this fraction.
_SMALLEST_TREND = 0.25
# At a singularity the error falls far slower than the scheme's order says, but rarely slower than this.
_LEAST_ORDER = 0.5


@dataclass
class StepSizeController:
    """Gustafsson's predictive control (theory, eq. 5.8). Errors are in units of the tolerance.

    Checkpoints store the attributes by name.

    Attributes:
        order: The power of the step's length that its error is proportional to.
        length: The proposal for the next step.
        age: The time since the last jump or kink in the data, or since 0.
        after_event: The length of the first step after that event.
        accepted: The length and error of the last accepted step since then.
        rejected: Those of the last attempt, if it was rejected. The error of a failure is infinite.
    """

    order: int
    length: float
    age: float = 0.0
    after_event: float = np.inf
    accepted: tuple[float, float] | None = None
    rejected: tuple[float, float] | None = None

    def accept(self, length: float, error: float) -> None:
        error = max(error, _TARGET_ERROR * _LARGEST_FACTOR**-self.order)
        factor = (_TARGET_ERROR / error) ** (1 / self.order)
        if self.accepted:
            # The solution's own time scale has changed by this factor, and is expected to do so again.
            last_length, last_error = self.accepted
            trend = length / last_length * (last_error / error) ** (1 / self.order)
            factor *= float(np.clip(trend, _SMALLEST_TREND, 1 + length / self.age))
        if self.age == 0:
            self.after_event = length
            factor = max(factor, 1.0)
        has_failed = self.rejected and self.rejected[1] == np.inf
        self.length = length * min(factor, 1.0 if has_failed else _LARGEST_FACTOR)
        self.accepted = (length, error)
        self.rejected = None
        self.age += length

    def reject(self, length: float, error: float) -> None:
        order = self.order if self.age else 1.0
        last_length, last_error = self.rejected or (0.0, 0.0)
        if length < last_length and np.isfinite(last_error):
            observed = np.log(last_error / error) / np.log(last_length / length)
            order = float(np.clip(observed, _LEAST_ORDER, self.order))
        self.length = length * max((_TARGET_ERROR / error) ** (1 / order), _SMALLEST_FACTOR)
        self.rejected = (length, error)

    def fail(self, length: float) -> None:
        """Newton's method has failed. Each further failure in a row cuts the step by more."""
        last_length, last_error = self.rejected or (0.0, 0.0)
        factor = (length / last_length) ** 2 if last_error == np.inf else _FAILURE_FACTOR
        self.length = length * float(np.clip(factor, _SMALLEST_FACTOR, _FAILURE_FACTOR))
        self.rejected = (length, np.inf)

    def restart(self) -> None:
        """A step has ended on an event. The solution starts afresh, much as it did after the last one."""
        self.length = _LARGEST_FACTOR * min(self.after_event, self.length)
        self.age = 0.0
        self.accepted = None
