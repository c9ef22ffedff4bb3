"""Sums over the modes, with an estimate of what the modes left out would add."""

import math
from typing import Self

import numpy as np

from fracfem.checks import Array


class TruncatedValue(float):
    """A number that truncating a series may have moved by about `truncation`."""

    truncation: float

    def __new__(cls, value: float, truncation: float = 0.0) -> Self:
        number = super().__new__(cls, value)
        number.truncation = float(truncation)
        return number

    def root(self) -> "TruncatedValue":
        """The square root, with the change in it that the truncation makes."""
        value = math.sqrt(max(self, 0))
        return TruncatedValue(value, math.sqrt(value**2 + self.truncation) - value)


def extrapolated_sum(terms: Array, rounding: float = 0.0) -> TruncatedValue:
    """The sum over all modes, from the shells between K/8, K/4, K/2 and K.

    Terms that decay like a power make the shells a geometric series, which gives the tail. The truncation
    is the size of that tail, or the change in the extrapolated sum since K/2 if that is less.
    """
    last = len(terms) - 1
    cuts = [(slice(last // divisor + 1),) * terms.ndim for divisor in (8, 4, 2, 1)]
    sums = np.array([terms[cut].sum() for cut in cuts])
    shells = np.diff(sums)
    if abs(shells[2]) <= max(rounding, 1e-14 * abs(sums[3])):
        return TruncatedValue(sums[3], rounding)
    earlier = _geometric_tail(*shells[:2])
    tail = _geometric_tail(*shells[1:])
    if math.isinf(tail):
        # Shells that change sign are no geometric series, but if they shrink the last one bounds the rest.
        shrinks = abs(shells[2]) < 0.5 * np.abs(shells[:2]).max()
        return TruncatedValue(sums[3], abs(shells[2]) + rounding if shrinks else math.inf)
    # Two extrapolations can agree by chance, so 2% of the tail always counts as error.
    change = max(abs(shells[2] + tail - earlier), 0.02 * abs(tail))
    return TruncatedValue(sums[3] + tail, min(max(abs(tail), abs(shells[2]) / 7), change) + rounding)


def _geometric_tail(first: float, second: float) -> float:
    """The sum of the terms that follow these two in a geometric series, if it clearly converges."""
    ratio = second / first if first else math.inf
    return second * ratio / (1 - ratio) if 0 <= ratio < 0.9 else math.inf
