"""The length of the next step, from the errors of the last ones."""

from dataclasses import dataclass

import numpy as np

# Steps aim at this share of the tolerance, so that few are rejected.
_AIM = 0.3
# From one step to the next. After a singular start the steps grow geometrically, at up to this rate.
_MOST_GROWTH = 8.0
_MOST_SHRINKAGE = 1e-4
_AFTER_FAILURE = 0.25
# At a singularity the error falls far slower than the scheme's order says, but rarely slower than this.
_LEAST_ORDER = 0.5


@dataclass
class StepSizeController:
    """Gustafsson's predictive control (theory, eq. 5.8). Errors are in units of the tolerance.

    `age` is the time since the last jump or kink in the data, or since 0.
    """

    order: int
    length: float
    age: float = 0.0
    after_event: float = np.inf  # The first step that followed the last event.
    accepted: tuple[float, float] | None = None
    rejected: tuple[float, float] | None = None

    def accept(self, length: float, error: float) -> None:
        error = max(error, _AIM * _MOST_GROWTH**-self.order)
        factor = (_AIM / error) ** (1 / self.order)
        if self.accepted:
            # The solution's own time scale has changed by this factor, and is expected to do so again.
            last_length, last_error = self.accepted
            trend = length / last_length * (last_error / error) ** (1 / self.order)
            factor *= float(np.clip(trend, _AFTER_FAILURE, 1 + length / self.age))
        if self.age == 0:
            self.after_event = length
            factor = max(factor, 1.0)
        has_failed = self.rejected and self.rejected[1] == np.inf
        self.length = length * min(factor, 1.0 if has_failed else _MOST_GROWTH)
        self.accepted = (length, error)
        self.rejected = None
        self.age = self.age + length

    def reject(self, length: float, error: float) -> None:
        order = self.order if self.age else 1.0
        if self.rejected and length < self.rejected[0] and np.isfinite(self.rejected[1]):
            observed = np.log(self.rejected[1] / error) / np.log(self.rejected[0] / length)
            order = float(np.clip(observed, _LEAST_ORDER, self.order))
        self.length = length * max((_AIM / error) ** (1 / order), _MOST_SHRINKAGE)
        self.rejected = length, error

    def fail(self, length: float) -> None:
        """Newton's method has failed, which tells nothing of the error. Each further failure cuts deeper."""
        last_length, last_error = self.rejected or (0.0, 0.0)
        factor = (length / last_length) ** 2 if last_error == np.inf else _AFTER_FAILURE
        self.length = length * float(np.clip(factor, _MOST_SHRINKAGE, _AFTER_FAILURE))
        self.rejected = length, np.inf

    def land(self) -> None:
        """A step has ended on an event. The solution starts afresh, much as it did after the last one."""
        self.length = _MOST_GROWTH * min(self.after_event, self.length)
        self.age = 0.0
        self.accepted = None
