"""Measured values in time."""

from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from fracfem import arrays, checks
from fracfem.checks import Array


@dataclass(frozen=True, eq=False, init=False)
class Table:
    """Values at some times, as a function of time. It is a `Separable`'s factor, or a datum by itself.

    As a datum it is the same at every point. Its kinks and jumps are known exactly, so it needs no
    `breakpoints`. Before its first row it keeps the first value, and after its last row the last one.

    Args:
        times: Strictly increasing numbers: a list, an array or a pandas column.
        values: One number for each time.
        between: `"linear"` joins the rows by lines. `"previous"` holds each value until the next row.

    Example:
        >>> inlet = ff.Table([0, 1, 2], [0, 1, 0])
        >>> inlet(0.25), inlet(5)
        (0.25, 0.0)
        >>> box = ff.Problem(ff.unit_interval(4), ff.Caputo(1), source=inlet, boundary=ff.Neumann())
        >>> ff.solve(box, [1, 3]).observe(ff.Average()).round(8)
        array([0.5, 1. ])
    """

    times: Array
    values: Array
    between: Literal["linear", "previous"]

    def __init__(
        self, times: ArrayLike, values: ArrayLike, between: Literal["linear", "previous"] = "linear"
    ) -> None:
        checks.choice("between", between, ("linear", "previous"))
        arrays.warn_if_misaligned(times=times, values=values)
        times = _column("times", times)
        values = _column("values", values)
        if len(times) != len(values):
            raise ValueError(f"Table has {len(times)} times but {len(values)} values.")
        _require_increasing(times)
        for name, value in (("times", times), ("values", values), ("between", between)):
            object.__setattr__(self, name, value)

    @overload
    def __call__(self, t: float) -> float: ...

    @overload
    def __call__(self, t: Array) -> Array: ...

    def __call__(self, t: float | Array) -> float | Array:
        """The value at a time, or at each of an array of times."""
        # Not np.interp, which copies read-only columns in each call.
        row = np.maximum(np.searchsorted(self.times, t, side="right") - 1, 0)
        value = self.values[row]
        if self.between == "linear" and len(self.times) > 1:
            row = np.minimum(row, len(self.times) - 2)
            fraction = np.clip((t - self.times[row]) / (self.times[row + 1] - self.times[row]), 0, 1)
            value = (1 - fraction) * self.values[row] + fraction * self.values[row + 1]
        return value if np.ndim(t) else float(value)

    def __repr__(self) -> str:
        span = f"from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Table of {len(self.times)} rows {span}, between={self.between!r}>"


def _column(name: str, entries: ArrayLike) -> Array:
    """A read-only copy in floats."""
    column = arrays.finite(f"Table {name}", entries)
    if column.ndim != 1 or column.size == 0:
        raise ValueError(f"Table {name} must be one column of at least one row, not of shape {column.shape}.")
    column.flags.writeable = False
    return column


def _require_increasing(times: Array) -> None:
    if not (faults := np.flatnonzero(np.diff(times) <= 0)).size:
        return
    row = int(faults[0]) + 1
    if times[row] == times[row - 1]:
        raise ValueError(
            f"Table times are repeated: rows {row - 1} and {row} (counted from 0) both have "
            f"t = {times[row]:g}. Keep one of them. For values that jump, use between='previous'."
        )
    raise ValueError(
        f"Table times are unsorted: row {row} (counted from 0) has t = {times[row]:g}, after "
        f"{times[row - 1]:g}. Sort the rows by time."
    )
