"""Measured curves, flattened to one list of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracfem import checks
from fracfem.checks import Array
from fracfem.model.quantities import Quantity


@dataclass(frozen=True)
class Measurements:
    """Point i is `quantities[curve[i]]` at `times[i]`. Without `sigma`, all points weigh the same."""

    quantities: tuple[Quantity, ...]
    curve: NDArray[np.integer]
    times: Array
    values: Array
    sigma: Array | None

    @classmethod
    def of(cls, observe: Quantity | Sequence[Quantity], times: Any, data: Any, sigma: Any) -> "Measurements":
        if not isinstance(observe, Sequence):
            observe, times, data, sigma = [observe], [times], [data], None if sigma is None else [sigma]
        for quantity in observe:
            checks.instance("observe", quantity, Quantity, "a quantity such as Integral(), or a list of them")
        count = len(observe)
        each_times = [checks.times(t) for t in _per_curve("times", times, count)]
        each_values = [_floats("data", values) for values in _per_curve("data", data, count)]
        for t, values in zip(each_times, each_values, strict=True):
            if values.shape != t.shape:
                raise ValueError(
                    f"data must have one value for each time: {len(t)}, not shape {values.shape}."
                )
        values = np.concatenate(each_values)
        if np.isinf(values).any():
            raise ValueError("data must be finite, or NaN where a value is missing.")
        if not (keep := ~np.isnan(values)).all():
            checks.warn(
                f"Skipped {np.count_nonzero(~keep)} of {len(keep)} data, which are missing.", UserWarning
            )
        curve = np.repeat(np.arange(count), [len(t) for t in each_times])
        errors = None if sigma is None else _standard_errors(sigma, each_times)[keep]
        if errors is not None and not (np.isfinite(errors) & (errors > 0)).all():
            raise ValueError("sigma must be positive and finite wherever there are data.")
        return cls(tuple(observe), curve[keep], np.concatenate(each_times)[keep], values[keep], errors)


def _floats(name: str, values: Any) -> Array:
    try:
        return np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, with NaN or None where one is missing.") from None


def _is_list(values: Any) -> bool:
    return np.iterable(values)


def _per_curve(name: str, values: Any, count: int) -> list[Any]:
    """A number or a flat list serves all curves. A table has a row for each, or else a column."""
    if not _is_list(values) or not any(_is_list(row) for row in values):
        if name == "data" and count > 1:
            raise ValueError(f"data must hold one curve for each of the {count} quantities in observe.")
        return [values] * count
    if len(values) == count:
        return list(values)
    if all(_is_list(row) and len(row) == count for row in values):
        return list(_floats(name, values).T)
    raise ValueError(f"{name} must hold one curve for each of the {count} quantities in observe.")


def _standard_errors(sigma: Any, each_times: list[Array]) -> Array:
    count = len(each_times)
    one_a_curve = _is_list(sigma) and len(sigma) == count
    parts = []
    for t, part in zip(each_times, sigma if one_a_curve else _per_curve("sigma", sigma, count), strict=True):
        if (errors := _floats("sigma", part)).shape not in ((), t.shape):
            raise ValueError("sigma must be a number, or one for each curve, or one for each value.")
        parts.append(np.broadcast_to(errors, t.shape))
    return np.concatenate(parts)
