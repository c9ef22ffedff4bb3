"""Checks of arguments, whose errors name the argument and what it may be."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]

# Python and NumPy count truth values and durations as integers.
_NOT_NUMBERS = (bool, np.timedelta64)


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    allowed = f"an integer ≥ {low}" if high == math.inf else f"an integer from {low} to {high}"
    if isinstance(value, _NOT_NUMBERS) or not isinstance(value, Integral):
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
    if isinstance(value, _NOT_NUMBERS) or not isinstance(value, Real):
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
