"""A function of time as a piecewise polynomial."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from fracfem.checks import Array


@dataclass(frozen=True, eq=False)
class Signal:
    """Chebyshev series on the panels `(edges[i], edges[i + 1]]`. `error` is relative, in the mean.

    `jumps` are the edges where the value jumps. `kinks` are the others where the slope does, or which were
    declared as breakpoints. Both increase, and lie strictly inside the span of the edges. Unless it
    `resolves_pulses`, some that are too short for the scan may be missing.
    """

    edges: Array
    coefficients: Array  # (panel, degree)
    jumps: Array
    kinks: Array
    error: float
    resolves_pulses: bool = True

    @classmethod
    def from_rows(cls, times: Array, values: Array, final_time: float, is_held: bool) -> "Signal":
        """A table on (0, final_time], exactly. Its rows are joined by lines, or held until the next."""
        edges = np.r_[0, times[(times > 0) & (times < final_time)], final_time]
        inner = edges[1:-1]
        no_times = np.zeros(0)
        if is_held:
            levels = values[np.maximum(np.searchsorted(times, edges[:-1], side="right") - 1, 0)]
            return cls(edges, levels[:, None], inner[np.diff(levels) != 0], no_times, 0.0)
        at_edges = np.asarray(np.interp(edges, times, values))
        rises = np.diff(at_edges)
        series = np.column_stack([at_edges[:-1] + rises / 2, rises / 2])
        return cls(edges, series, no_times, inner[np.diff(rises / np.diff(edges)) != 0], 0.0)

    @cached_property
    def degree(self) -> int:
        return int(np.flatnonzero(self.coefficients.any(axis=0)).max(initial=0))

    def panel(self, t: NDArray | float) -> NDArray:
        return np.clip(np.searchsorted(self.edges, t) - 1, 0, len(self.coefficients) - 1)

    def on_panels(self, panels: NDArray, fractions: Array) -> Array:
        """Values by (panel, point), at points that lie these fractions of the way through each panel."""
        series = self.coefficients[panels, : self.degree + 1].T[..., None]
        return np.asarray(chebyshev.chebval(np.clip(2 * fractions - 1, -1, 1), series, tensor=False), float)

    def values(self, t: Array, panels: NDArray) -> Array:
        """Values at times of shape (n, m), whose rows lie in the given n panels."""
        start = self.edges[panels, None]
        end = self.edges[panels + 1, None]
        return self.on_panels(panels, (t - start) / (end - start))

    def age(self, t: float) -> float:
        """The shortest time scale that shapes a response at t: since the last jump, or a few panels."""
        last_jump = self.jumps[self.jumps < t].max(initial=0)
        width = np.diff(self.edges)[self.panel(t)]
        return float(min(t - last_jump, 4 * width))
