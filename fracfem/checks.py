"""Checks of arguments, whose errors name the argument and what it may be."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    allowed = f"an integer ≥ {low}" if high == math.inf else f"an integer from {low} to {high}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be {allowed}, not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be {allowed}, not {value}.")
    return int(value)


def number(
    name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf, below: float = math.inf
) -> float:
    bounds = [(">", above), ("≥", at_least), ("<", below)]
    limits = " and ".join(f"{sign} {bound:g}" for sign, bound in bounds if math.isfinite(bound))
    allowed = f"a finite number {limits}".strip()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {allowed}, not {value!r}.")
    if not (above < float(value) < below and float(value) >= at_least):
        raise ValueError(f"{name} must be {allowed}, not {value}.")
    return float(value)


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(value is option or (isinstance(value, str) and value == option) for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def instance(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {value!r}.")


def finite_array(name: str, values: Any) -> Array:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def point(name: str, value: Any) -> tuple[float, ...]:
    coordinates = np.atleast_1d(finite_array(name, value))
    if coordinates.ndim != 1 or not 1 <= coordinates.size <= 3:
        raise ValueError(f"{name} must have 1, 2 or 3 coordinates, not {value!r}.")
    return tuple(coordinates.tolist())


def times(values: Any) -> Array:
    """Output times as a read-only array, in the order given."""
    array = np.atleast_1d(finite_array("times", values))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"times must be a number or a flat list of at least one number, not {values!r}.")
    if array.min() < 0:
        raise ValueError(f"times must be ≥ 0, but holds {array.min():g}.")
    array.flags.writeable = False
    return array
