"""Scanning a function of time: where to sample it, and how to find its jumps, kinks and noise.

The routines take any function of t, be it a time factor or the trace of a source or a coefficient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from fracfem import diagnostics
from fracfem.checks import Array

# The rounding error relative to the size of a function, with room for a few operations.
ROUNDING = 8 * np.finfo(float).eps

# With this many evenly spaced times, a pulse that lasts a 2000th of the run holds at least two of them.
EVEN_SAMPLES = 4096
# A scan is refined up to this many evenly spaced times, which take about a second.
MOST_SAMPLES = 2**17
# A lone sample differs from its neighbours by this many times more than they do from theirs. Noise does not.
_PULSE_CONTRAST = 100
# It also differs by this fraction of the function's size, which is beyond rounding in single precision.
_LEAST_PULSE = 1e-5
# Geometrically spaced times serve early outputs. This many give 64 in each of up to 15 decades.
_GEOMETRIC_SAMPLES = 999
# They start at this fraction of the earliest output, whose value depends on the data well before it.
GEOMETRIC_START = 1 / 64
# A burst at the start may be all that there is, so a few times go on towards 0, at these fractions of that.
_TOWARDS_ZERO = np.logspace(-15, 0, 60)
# Even samples are shifted by this fraction of their spacing, since users put jumps at round times.
OFFSET = 0.382

# The change of a smooth function halves with its bracket. Below this fraction of the first, it was no jump.
_FADED_JUMP = 1 / 16
# A change of slope that moves the samples by less than this multiple of their error cannot be located.
_LEAST_KINK = 1e3
# A kink changes the slope by this many times more than the function does in the gaps beside it.
_KINK_CONTRAST = 8
# The bracket of a kink shrinks by this factor in each round. A smooth change of slope shrinks with it.
_ZOOM = 8

# Interpolants of this degree reach rounding on a few panels, and cost few calls where they do not.
DEGREE = 15
# Symmetry can make every other Chebyshev coefficient vanish, so the last three measure the error.
TAIL = 3
# Noise has coefficients of one size. A tail below this fraction of the coefficients before it is smooth.
_DECAYED_TAIL = 0.1

_CLOSED_NODES = chebyshev.chebpts2(DEGREE + 1)
_OPEN_NODES = chebyshev.chebpts1(DEGREE + 1)
_CLOSED_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CLOSED_NODES, DEGREE))
_OPEN_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_OPEN_NODES, DEGREE))

type ScalarFunction = Callable[[float], float]


def scan_times(earliest: float, final_time: float, even_samples: int = EVEN_SAMPLES) -> Array:
    """Increasing times in (0, final_time] at which to sample the data, for outputs from `earliest` on."""
    even = np.arange(OFFSET, even_samples) * final_time / even_samples
    geometric = np.geomspace(GEOMETRIC_START * earliest, final_time, _GEOMETRIC_SAMPLES)
    return np.unique(np.r_[geometric[0] * _TOWARDS_ZERO, even, geometric])


def scan(
    sample: Callable[[Array], Array],
    earliest: float,
    final_time: float,
    breakpoints: Sequence[float],
    count: int = EVEN_SAMPLES,
) -> tuple[Array, Array, bool]:
    """The times, their values by (function, time), and whether the scan has resolved each pulse that it met.

    A pulse that one sample alone has hit may have others like it between the samples, so the scan is refined.
    No sample lies on the final time, where a datum need not have a value.
    """
    times = scan_times(earliest, final_time, count)[:-1]
    values = sample(times)
    while _has_lone_sample(times, values, breakpoints):
        if count >= MOST_SAMPLES:
            return times, values, False
        count *= 2
        more = np.arange(OFFSET, count) * final_time / count
        times, order = np.unique(np.r_[times, more], return_index=True)
        values = np.hstack([values, sample(more)])[:, order]
    return times, values, True


def _has_lone_sample(times: Array, values: Array, breakpoints: Sequence[float]) -> bool:
    """Whether a sample stands out from both its neighbours, and no declared breakpoint explains that."""
    # By (function, sample, place), for the three changes before each sample and the three after it.
    changes = sliding_window_view(np.diff(values), 6, axis=1)
    rise = changes[..., 2]
    fall = changes[..., 3]
    heights = np.where(np.sign(rise) != np.sign(fall), np.minimum(np.abs(rise), np.abs(fall)), 0)
    beside = np.abs(changes[..., [0, 1, 4, 5]]).max(axis=2)
    sizes = np.abs(values[:, 3:-3]) + np.trapezoid(np.abs(values), times)[:, None] / times[-1]
    is_lone = (heights > _PULSE_CONTRAST * beside) & (heights > _LEAST_PULSE * sizes)
    declared_before, declared_after = np.searchsorted(np.sort(breakpoints), [times[2:-4], times[4:-2]])
    # Near 0 a formula may lose all its digits.
    is_late = times[3:-3] > times[-1] / EVEN_SAMPLES
    return bool((is_lone & is_late & (declared_before == declared_after)).any())


def warn_of_short_pulses(what: str, final_time: float) -> None:
    diagnostics.warn(
        f"{what} has pulses shorter than {final_time / MOST_SAMPLES:.2g}, and some may have been missed. "
        "Give the times at which they start and end as the breakpoints of a Separable."
    )


def interpolate(function: Callable[[float], Any], start: float, end: float) -> tuple[Array, Array, Array]:
    """The nodes, values and coefficients of the Chebyshev interpolant. The values may be vectors."""
    # The function may be infinite at 0, so there the nodes keep away from the ends.
    nodes, to_series = (_CLOSED_NODES, _CLOSED_TO_SERIES) if start > 0 else (_OPEN_NODES, _OPEN_TO_SERIES)
    times = start + (end - start) * (nodes + 1) / 2
    times = np.clip(times, np.nextafter(start, end), np.nextafter(end, start))  # The ends may be jumps.
    values = np.array([function(t) for t in times.tolist()])
    return times, values, to_series @ values


def rounding_error(times: Array, values: Array) -> float:
    """How far samples may be off through rounding alone, in the values and in the times."""
    # The slope itself would overflow beside a strong singularity.
    relative_width = max(times[-1] - times[0], np.spacing(times[-1])) / times[-1]
    return float(ROUNDING * (np.abs(values).max() + np.ptp(values) / relative_width / 4))


def find_noise(
    function: Callable[[float], Any], start: float, width: float, norms: Callable[[Array], Array] = np.abs
) -> Array:
    """The largest of the last Chebyshev coefficients on a short window, or zero if they still decay.

    For independent errors in the values, it is about half their standard deviation. A jump or a kink in the
    window looks the same, so callers compare several windows. `norms` gives the size of each coefficient.
    """
    _, _, coefficients = interpolate(function, start, start + width)
    before_tail, tail = norms(coefficients[-2 * TAIL :]).reshape(2, TAIL)
    is_noise = tail.max() > _DECAYED_TAIL * before_tail.max()
    return is_noise * coefficients[tail.argmax() - TAIL]


def find_jump(function: ScalarFunction, times: Array, values: Array, smallest: float) -> float | None:
    """Bisect the largest change between samples down to two neighbouring floats, and give the later one.

    There is no jump if the change fades on the way, or falls to `smallest`.
    """
    i = int(np.argmax(np.abs(np.diff(values))))
    low, high = times[i : i + 2]
    at_low, at_high = values[i : i + 2]
    threshold = max(_FADED_JUMP * abs(at_high - at_low), smallest)
    while abs(at_high - at_low) > threshold:
        middle = (low + high) / 2
        if not low < middle < high:
            return float(high)
        at_middle = function(middle)
        if abs(at_middle - at_low) > abs(at_high - at_middle):
            high = middle
            at_high = at_middle
        else:
            low = middle
            at_low = at_middle
    return None


def find_kinks(function: ScalarFunction, times: Array, values: Array, error: float) -> list[float]:
    """The kinks that have no other near them on the scale of the samples, which may be off by `error`."""
    gaps = np.diff(times)
    slopes = np.diff(values) / gaps
    # A kink in gap i changes the slope from gap i − 1 to gap i + 1.
    across_gaps = np.abs(slopes[2:] - slopes[:-2])
    at_samples = np.r_[0, np.abs(np.diff(slopes)), 0]
    is_isolated = across_gaps > _KINK_CONTRAST * np.maximum(at_samples[:-3], at_samples[3:])
    is_visible = across_gaps * gaps[1:-1] > _LEAST_KINK * error
    kinks: list[float] = []
    for i in np.flatnonzero(is_isolated & is_visible):
        kink = _locate_kink(function, times[i : i + 4].tolist(), values[i : i + 4].tolist(), error)
        # A kink beside a sample is found from the gaps on both sides of it.
        if kink is not None and not (kinks and kink - kinks[-1] < gaps[i] / _ZOOM):
            kinks.append(kink)
    return kinks


def _locate_kink(function: ScalarFunction, t: list[float], g: list[float], error: float) -> float | None:
    """Intersect the lines through the outer pairs of four samples (t, g), until the function meets both."""
    least_change = 0.0
    while t[0] < t[1] < t[2] < t[3]:
        slope_before = (g[1] - g[0]) / (t[1] - t[0])
        slope_after = (g[3] - g[2]) / (t[3] - t[2])
        change = slope_after - slope_before
        if abs(change) <= least_change:
            return None
        least_change = least_change or abs(change) / 2
        kink = t[1] - (g[2] - g[1] - slope_after * (t[2] - t[1])) / change
        if not t[0] < kink < t[3]:
            return None
        # The second term is the rounding of the time, on the steeper side.
        allowed = error + ROUNDING * kink * max(abs(slope_before), abs(slope_after))
        on_lines = g[1] + slope_before * (kink - t[1])
        if abs(function(kink) - on_lines) <= allowed:
            return kink
        step = min((t[2] - t[1]) / (2 * _ZOOM), (kink - t[0]) / 2, (t[3] - kink) / 2)
        t = [kink - 2 * step, kink - step, kink + step, kink + 2 * step]
        g = [function(each) for each in t]
    return None
