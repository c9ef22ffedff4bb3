"""The one reader of users' arrays: numbers, lists, masked arrays, and pandas columns and frames.

pandas is never imported. Its objects are known by their attributes.
"""

import datetime
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from fracfem import diagnostics
from fracfem.checks import Array

# A list of these types needs no look at its entries.
_PLAIN_NUMBERS = {float, int, bool, np.float64, np.int64, np.bool_}


def read(name: str, values: Any, row: int | None = None) -> Array:
    """A copy in floats, with NaN for each entry that is masked, None, blank or pandas' NA.

    Dates and durations are refused, since their numbers depend on a unit that the problem does not know.
    `row` is for messages: it is the row of a larger array that `values` is taken from.
    """
    if isinstance(values, list | tuple):
        if set(map(type, values)) <= _PLAIN_NUMBERS:
            return np.array(values, dtype=np.float64)
        # NumPy would drop the masks of the entries, so each is read by itself.
        rows = [read(name, entry, index if row is None else row) for index, entry in enumerate(values)]
        if len({each.shape for each in rows}) > 1:
            raise TypeError(f"{name} must be an array of real numbers, but its rows differ in length.")
        return np.array(rows)
    array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(np.float64), np.nan)
    entries = array.tolist()
    if array.dtype.kind in "mM" or isinstance(entries, datetime.date | datetime.timedelta):
        raise TypeError(
            f"{name} must be numbers, not dates or durations. Subtract the start and divide by the "
            "unit of time, as in (t - t[0]) / np.timedelta64(1, 'h')."
        )
    return read(name, entries, row) if array.ndim else np.array(_number(name, entries, row))


def _number(name: str, entry: Any, row: int | None) -> float:
    if entry is None or str(entry).strip() in ("", "<NA>"):
        return np.nan
    try:
        return float(entry)
    except (TypeError, ValueError):
        place = "not" if row is None else f"but row {row} (counted from 0) holds"
        raise TypeError(f"{name} must be real numbers, {place} {entry!r}.") from None


def finite(name: str, values: Any) -> Array:
    """As `read`, for an array of which no entry may be missing."""
    array = read(name, values)
    is_finite = np.isfinite(array)
    if is_finite.all():
        return array
    if array.ndim == 0:
        raise ValueError(f"{name} must be finite, not NaN, infinite or missing.")
    rows = np.unique(np.nonzero(~is_finite)[0])
    others = f", and in {len(rows) - 1} more" if len(rows) > 1 else ""
    raise ValueError(
        f"Entries of {name} are missing or infinite in row {rows[0]} (counted from 0){others}. "
        "All must be finite, so drop or fill what is NaN or masked."
    )


def point(name: str, value: Any) -> tuple[float, ...]:
    coordinates = np.atleast_1d(finite(name, value))
    if coordinates.ndim != 1 or not 1 <= coordinates.size <= 3:
        raise ValueError(f"{name} must have 1, 2 or 3 coordinates, not {value!r}.")
    return tuple(coordinates.tolist())


def times(values: Any) -> Array:
    """Output times as a read-only array, in the order given."""
    array = np.atleast_1d(finite("times", values))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"times must be a number or a flat list of at least one number, not {values!r}.")
    if array.min() < 0:
        raise ValueError(f"times must be ≥ 0, but holds {array.min():g}.")
    array.flags.writeable = False
    return array


def column_labels(values: Any) -> list[Any]:
    """The keys of a dict, the columns of a data frame or the fields of a structured array, or else none."""
    if isinstance(values, Mapping):
        return list(values)
    if isinstance(values, np.ndarray):
        return list(values.dtype.names or ())
    return list(getattr(values, "columns", ()))


def row_labels(values: Any) -> list[Any]:
    """The index of a pandas Series, or else none."""
    return list(values.index) if hasattr(values, "iloc") and values.ndim == 1 else []


def warn_if_misaligned(**columns: Any) -> None:
    """Columns are paired by position, where pandas would pair them by label. Either may be meant."""
    labelled = [(name, labels) for name, column in columns.items() if (labels := row_labels(column))]
    for (first, first_labels), (second, second_labels) in pairwise(labelled):
        if first_labels != second_labels and Counter(first_labels) == Counter(second_labels):
            diagnostics.warn(
                f"{first} and {second} have the same row labels in different orders, but are paired by "
                "position. Put them in one order, or pass .to_numpy() if that is meant.",
                UserWarning,
            )
