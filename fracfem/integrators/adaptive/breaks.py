"""Where a function that has been sampled over one step jumps or kinks, if it does."""

from collections.abc import Callable

import numpy as np

from fracfem.checks import Array

# A smaller relative change may be rounding.
_ROUNDING = 1e-12
# A break that falls below this share of what it should keep, as its bracket shrinks, was a smooth change.
_PERSISTS = 1 / 16
# A kink must last until its bracket is this share of the step.
_NARROW = 1e-5

type Function = Callable[[float], float]


def find_jump(function: Function, times: Array, values: Array) -> float | None:
    """Follow the largest change beyond a smooth trend down to two neighbouring floats. Gives the later."""
    start = times[0]
    length = times[-1] - times[0]
    trend = np.polynomial.Polynomial(np.polynomial.polynomial.polyfit((times - start) / length, values, 2))
    rest = values - trend((times - start) / length)
    index = int(np.abs(np.diff(rest)).argmax())
    low, high = times[index : index + 2]
    at_low, at_high = rest[index : index + 2]
    least = max(_PERSISTS * abs(at_high - at_low), _ROUNDING * np.abs(values).max())
    while abs(at_high - at_low) > least:
        middle = (low + high) / 2
        if not low < middle < high:
            return float(high)
        value = function(middle) - trend((middle - start) / length)
        if abs(value - at_low) > abs(at_high - value):
            high = middle
            at_high = value
        else:
            low = middle
            at_low = value
    return None


def find_kink(function: Function, times: Array, values: Array) -> float | None:
    """Follow the largest change of slope until rounding hides it."""

    def sharpest(times: Array, values: Array) -> tuple[Array, Array, float]:
        bends = np.abs(np.diff(np.diff(values) / np.diff(times)))
        index = int(bends.argmax())
        return times[index : index + 3], values[index : index + 3], bends[index]

    length = times[-1] - times[0]
    noise = _ROUNDING * np.abs(values).max()
    times, values, first_bend = sharpest(times, values)
    bend = first_bend
    while bend * np.diff(times).max() > noise and np.diff(times).min() > 4 * np.spacing(times[-1]):
        middles = (times[:-1] + times[1:]) / 2
        finer = np.insert(times, [1, 2], middles), np.insert(values, [1, 2], list(map(function, middles)))
        times, values, bend = sharpest(*finer)
        if bend < _PERSISTS * first_bend:
            return None
    return float(times[1]) if times[-1] - times[0] < _NARROW * length else None
