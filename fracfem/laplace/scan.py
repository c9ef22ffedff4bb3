"""Finding the jumps and kinks of a function between samples of it, to the last bits."""

from collections.abc import Callable

import numpy as np

from fracfem.checks import Array

# Rounding, relative to the size of a function, with room for a few operations.
ROUNDING = 8 * np.finfo(float).eps
# A bend that moves the samples by less than so many roundings is left to bisection.
_LEAST_BEND = 1e3
# The bracket of a kink shrinks by this factor in each round. A smooth bend fades as fast, and is dropped.
_ZOOM = 8


def find_jump(
    function: Callable[[float], float], times: Array, values: Array, smallest: float
) -> float | None:
    """Follow the largest change down to two neighbouring floats, and return the later one if it persists."""
    i = int(np.argmax(np.abs(np.diff(values))))
    a, b = times[i : i + 2]
    at_a, at_b = values[i : i + 2]
    # The change of a smooth function halves with the interval, so it is dropped after about four halvings.
    threshold = max(abs(at_b - at_a) / 16, smallest)
    while abs(at_b - at_a) > threshold:
        middle = (a + b) / 2
        if not a < middle < b:
            is_interior = min(b - times[0], times[-1] - b) > 4 * np.spacing(b)
            return float(b) if is_interior else None
        at_middle = function(middle)
        if abs(at_middle - at_a) > abs(at_b - at_middle):
            b = middle
            at_b = at_middle
        else:
            a = middle
            at_a = at_middle
    return None


def rounding(times: Array, values: Array) -> float:
    """How far samples may be off through rounding alone, in the values and in the times."""
    slope = (values.max() - values.min()) / max(times[-1] - times[0], np.spacing(times[-1]))
    return float(ROUNDING * (np.abs(values).max() + slope * times[-1] / 4))


def find_kinks(function: Callable[[float], float], times: Array, values: Array) -> list[float]:
    """Those kinks that have no other near them, on the scale of the samples."""
    gaps = np.diff(times)
    slopes = np.diff(values) / gaps
    # A kink in gap i changes the slope from gap i − 1 to gap i + 1, and by far more than next to them.
    bends = np.abs(slopes[2:] - slopes[:-2])
    turns = np.r_[0, np.abs(np.diff(slopes)), 0]
    stands_out = bends > _ZOOM * np.maximum(turns[:-3], turns[3:])
    noise = rounding(times, values)
    kinks: list[float] = []
    for i in np.flatnonzero(stands_out & (bends * gaps[1:-1] > _LEAST_BEND * noise)):
        kink = _close_in(function, times[i : i + 4].tolist(), values[i : i + 4].tolist(), noise)
        if kink is not None and not (kinks and kink - kinks[-1] < gaps[i] / _ZOOM):
            kinks.append(kink)
    return kinks


def _close_in(
    function: Callable[[float], float], t: list[float], g: list[float], noise: float
) -> float | None:
    """Where the lines through the outer pairs of four samples cross, once the function does so too."""
    least_bend = 0.0
    while t[0] < t[1] < t[2] < t[3]:
        before = (g[1] - g[0]) / (t[1] - t[0])
        after = (g[3] - g[2]) / (t[3] - t[2])
        if abs(after - before) <= least_bend:
            return None
        least_bend = least_bend or abs(after - before) / 2
        kink = t[1] + (g[2] - g[1] - after * (t[2] - t[1])) / (before - after)
        if not t[0] < kink < t[3]:
            return None
        # The second term is the rounding of the time, on the steeper side.
        allowed = noise + ROUNDING * kink * max(abs(before), abs(after))
        value = function(kink)
        on_lines = g[1] + before * (kink - t[1])
        if abs(value - on_lines) <= allowed:
            return kink
        step = min((t[2] - t[1]) / (2 * _ZOOM), (kink - t[0]) / 2, (t[3] - kink) / 2)
        t = [kink - 2 * step, kink - step, kink + step, kink + 2 * step]
        g = [function(each) for each in t]
    return None
