"""Measured values in time."""

from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from fracfem import checks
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
            share = np.clip((t - self.times[row]) / (self.times[row + 1] - self.times[row]), 0, 1)
            value = (1 - share) * self.values[row] + share * self.values[row + 1]
        return value if np.ndim(t) else float(value)

    def __repr__(self) -> str:
        span = f"from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Table of {len(self.times)} rows {span}, between={self.between!r}>"


def _column(name: str, entries: ArrayLike) -> Array:
    """A read-only copy in floats."""
    given = np.asarray(entries)
    if given.dtype.kind in "mM":
        raise TypeError(
            f"Table {name} must be numbers, not dates or durations. Subtract the start and divide by the "
            "unit of time, as in (t - t[0]) / np.timedelta64(1, 'h')."
        )
    if given.ndim != 1 or given.size == 0:
        raise ValueError(f"Table {name} must be one column of at least one row, not of shape {given.shape}.")
    if given.dtype.kind in "biuf":
        column = given.astype(float)
    else:
        column = np.array([_number(name, row, entry) for row, entry in enumerate(given.tolist())])
    if np.ma.isMaskedArray(entries):
        column[np.ma.getmaskarray(entries)] = np.nan
    if (missing := np.flatnonzero(~np.isfinite(column))).size:
        others = f", and in {len(missing) - 1} more" if len(missing) > 1 else ""
        raise ValueError(
            f"Table {name} are missing or infinite in row {missing[0]} (counted from 0){others}. "
            "Drop or fill such rows."
        )
    column.flags.writeable = False
    return column


def _number(name: str, row: int, entry: object) -> float:
    if entry is None or str(entry).strip() in ("", "<NA>"):  # pandas has a missing value of its own.
        return np.nan
    try:
        return float(entry)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise TypeError(
            f"Table {name} must be real numbers, but row {row} (counted from 0) holds {entry!r}."
        ) from None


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
