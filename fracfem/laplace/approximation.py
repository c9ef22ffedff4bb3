"""Turning a function of time into a `Signal`, by sampling it."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fracfem.checks import Array
from fracfem.laplace.scan import ROUNDING, find_jump, find_kinks, rounding
from fracfem.laplace.signals import Signal

DEGREE = 15
# The scan that every panel must reproduce. A pulse of two spacings, a 2000th of the run, cannot hide from it.
_EVEN_SAMPLES = 4096
_GEOMETRIC_SAMPLES = 999
# Where kinks are close together, the scan is refined until it sees a spike as narrow, up to this size.
_MOST_SAMPLES = 2**17
# A close-up is this many times narrower than the rows of the longest table.
_CLOSE_UP = 4
# In spacings. The golden section keeps the scan off round times, where jumps like to be.
_SCAN_OFFSET = 0.382
# The scan and the first panels start this many times earlier than the earliest response.
_HEAD_START = 64
# A sparse scan goes on towards 0 for so many decades, since a burst at the start may be all that there is.
_EARLY_DECADES = 15
_SAMPLES_PER_DECADE = 4
# A panel at 0 is cut at a 16th, not halved, since it takes many decades to close in on a singularity.
_CUT_AT_ZERO = 16
# Changes below this share of the function's size may be rounding in the user's formula.
_NOISE = 1e-8
# So may changes below this share of its value, if the formula is in single precision.
_SINGLE_PRECISION = 2 * float(np.finfo(np.float32).eps)
# Any other noise is measured in so many close-ups. The misfits that it causes differ by up to this factor.
_CLOSE_UPS = 9
_SCATTER = 8
# A noisy function gets so many panels. Their errors then average out, to well below the one that is reported.
_AVERAGING_PANELS = 256
# A mismatch between panels above this share is a jump, or in the slope a kink. It is well above the noise.
_VISIBLE_JUMP = 1e-6
# Splitting stops at so many panels, at too few floats for 16 distinct nodes, or short of underflow.
_MOST_PANELS = 50_000
_FEWEST_FLOATS = 256
_NARROWEST = 1e-250

# A panel at 0, where the function may be infinite, takes nodes that leave out the ends.
_NODES = chebyshev.chebpts2(DEGREE + 1)
_OPEN_NODES = chebyshev.chebpts1(DEGREE + 1)
_DEGREES = np.arange(DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
_OPEN_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_OPEN_NODES, DEGREE))


class _Panel(NamedTuple):
    """An interpolant, its estimated largest error, and all that is known of the function there."""

    start: float
    end: float
    coefficients: Array
    misfit: float
    times: Array
    values: Array


class _Scan:
    """A function, with samples so fine that they reveal short pulses between a panel's nodes."""

    def __init__(
        self, function: Callable[[float], float], earliest: float, final_time: float, samples: int
    ) -> None:
        even = np.arange(_SCAN_OFFSET, samples) * final_time / samples
        geometric = np.geomspace(earliest / _HEAD_START, final_time, _GEOMETRIC_SAMPLES)
        early = geometric[0] * np.logspace(-_EARLY_DECADES, 0, _EARLY_DECADES * _SAMPLES_PER_DECADE)
        self.head = float(geometric[0])  # Before this, the function counts only by its integral.
        self.function = function
        self._times = np.unique(np.r_[early, even, geometric])
        self._values = np.array([function(t) for t in self._times.tolist()])
        # The mean of |g| over the run, and roughly its integral up to the earliest response.
        self.typical = float(np.trapezoid(np.abs(self._values), self._times)) / final_time
        is_early = self._times <= earliest
        self.early_mass = float(np.trapezoid(np.abs(self._values[is_early]), self._times[is_early]))
        # What is rough in most close-ups has more features than there can be panels.
        starts = np.arange(_SCAN_OFFSET, _CLOSE_UPS) * final_time / _CLOSE_UPS
        self.roughness = float(np.median([self._close_up(start).misfit for start in starts]))

    def fit(self, start: float, end: float) -> _Panel:
        nodes, to_series = (_NODES, _TO_SERIES) if start > 0 else (_OPEN_NODES, _OPEN_TO_SERIES)
        t = start + (end - start) * (nodes + 1) / 2
        t = np.clip(t, np.nextafter(start, end), np.nextafter(end, start))  # The ends may be jumps.
        values = np.array([self.function(each) for each in t.tolist()])
        coefficients = to_series @ values

        inside = slice(*np.searchsorted(self._times, t[[0, -1]] if start > 0 else [0, end]))
        scan = self._times[inside]
        scanned = self._values[inside]
        angles = np.arccos(2 * (scan - start) / (end - start) - 1)
        deviation = np.cos(angles[:, None] * _DEGREES) @ coefficients - scanned
        if start == 0:  # Before the first node, a deviation counts by how long it can have lasted.
            deviation *= np.minimum(scan / t[0], 1)
        # Three coefficients, since symmetry can zero every other one. Interpolation amplifies noise in the
        # values up to fourfold, which must not count as a misfit.
        misfit = max(np.abs(coefficients[-3:]).max(), np.abs(deviation).max(initial=0) / 4)

        times, order = np.unique(np.concatenate([t, scan]), return_index=True)
        return _Panel(start, end, coefficients, misfit, times, np.concatenate([values, scanned])[order])

    @property
    def _close_width(self) -> float:
        return self._times[-1] / (_CLOSE_UP * _MOST_SAMPLES)

    def _close_up(self, start: float) -> _Panel:
        return self.fit(start, start + self._close_width)

    def is_smooth_up_close(self, panel: _Panel) -> bool:
        """Slight ripples and the kinks of a smooth table look like noise, but slope smoothly from nearby."""
        room = panel.end - panel.start
        if room < _CLOSE_UP * self._close_width:
            return False
        for share in (_SCAN_OFFSET / 2, _SCAN_OFFSET, 1 - _SCAN_OFFSET):  # One may hit a kink.
            close = self._close_up(panel.start + share * room)
            noise = rounding(close.times, close.values)
            if close.misfit <= noise < abs(close.coefficients[1]):
                return True
        return False

    def agrees_with(self, signal: Signal) -> bool:
        """Beyond the panel at 0, which is accurate only in the mean."""
        panels = signal.panel(self._times)
        deviation = signal.values(self._times[:, None], panels)[:, 0] - self._values
        return bool((np.abs(deviation) <= _NOISE * (np.abs(self._values) + self.typical))[panels > 0].all())


def approximate(
    function: Callable[[float], float],
    earliest: float,
    final_time: float,
    breakpoints: Iterable[float] = (),
    accuracy: float = 1e-13,
) -> Signal:
    """Resolve `function` on (0, final_time], for responses from the time `earliest` on.

    Panels are split, from left to right, until each is accurate enough (theory, eq. 2.11). The function is
    never called at 0.
    """
    declared = [t for t in breakpoints if 0 < t < final_time]
    # A geometric start keeps the accuracy relative where the function vanishes at t = 0.
    levels = np.log(_HEAD_START * final_time / earliest) / np.log(4)
    edges = np.unique([0, *(final_time / 4.0 ** np.arange(levels + 1)), *declared])
    scan = _Scan(function, earliest, final_time, _EVEN_SAMPLES)
    signal = _resolve(scan, edges, declared, accuracy)
    if signal.error > max(accuracy, _NOISE / _SCATTER) and len(signal.edges) < _AVERAGING_PANELS:
        even = np.linspace(0, final_time, _AVERAGING_PANELS + 1)
        signal = _resolve(scan, np.union1d(edges, even), declared, accuracy)

    # Kinks suggest a table, whose closest rows tell how narrow a spike may hide between the samples.
    found = np.setdiff1d(signal.kinks, declared)
    samples = min(2 * final_time / np.diff(found).min(initial=np.inf), _MOST_SAMPLES)
    if samples > _EVEN_SAMPLES:
        finer = _Scan(function, earliest, final_time, int(samples))
        if not finer.agrees_with(signal):
            return _resolve(finer, signal.edges, [*declared, *signal.jumps], accuracy)
    return signal


@np.errstate(over="ignore", invalid="ignore")  # Slopes overflow beside a strong singularity.
def _resolve(scan: _Scan, first_edges: Array, declared: list[float], accuracy: float) -> Signal:
    pending = [scan.fit(*ends) for ends in pairwise(first_edges.tolist())][::-1]  # The earliest is on top.
    done: list[_Panel] = []
    known = list(declared)
    rough = _SCATTER * scan.roughness if scan.roughness > _NOISE * scan.typical else 0.0
    mass = 0.0  # ∫ |g| over the panels that are done.
    while pending:
        panel = pending.pop()
        width = panel.end - panel.start
        size = np.abs(panel.values).max()
        scale = scan.early_mass / width if panel.start == 0 else max(size, mass / panel.end)
        noise = rounding(panel.times, panel.values) if panel.start > 0 else 0.0
        is_too_narrow = width < max(_FEWEST_FLOATS * np.spacing(panel.end), _NARROWEST)
        allowed = max(accuracy * scale, noise, rough)
        if panel.misfit > allowed and not is_too_narrow and len(done) <= _MOST_PANELS:
            slight = max(_NOISE * scan.typical, _SINGLE_PRECISION * size)
            if panel.end < scan.head:  # Where a quotient such as (1 − cos t)/t² loses all its digits.
                slight = max(slight, _NOISE * scan.early_mass / width)
            jump = find_jump(scan.function, panel.times, panel.values, slight)
            breaks = [jump] if jump else find_kinks(scan.function, panel.times, panel.values)
            middle = panel.end / _CUT_AT_ZERO if panel.start == 0 else panel.start + width / 2
            cuts = sorted({panel.start, *(breaks or [middle]), panel.end})
            parts = [scan.fit(*ends) for ends in pairwise(cuts)]
            # Rounding noise stays in both halves. A kink or a jump leaves one of them far cleaner.
            is_noise = panel.misfit < min(slight, *(_SCATTER * part.misfit for part in parts))
            known += [jump] if jump else []
            if breaks or not is_noise or scan.is_smooth_up_close(panel):
                pending += parts[::-1]
                continue
        # Coefficients that are mere rounding would hide that the panel is a constant or a line.
        if np.abs(panel.coefficients[2:]).max() <= max(noise, ROUNDING * size):
            panel.coefficients[2:] = 0
        done.append(panel)
        mass += width * np.abs(panel.values).mean()

    edges = np.array([0, *(panel.end for panel in done)])
    series = np.array([panel.coefficients for panel in done])
    misfits = np.array([panel.misfit for panel in done])
    error = float(np.diff(edges) @ misfits / mass) if mass else 0.0
    return Signal(edges, series, *_jumps_and_kinks(edges, series, misfits, known, scan.typical), error)


def _jumps_and_kinks(
    edges: Array, series: Array, misfits: Array, known: list[float], typical: float
) -> tuple[Array, Array]:
    """From the mismatch of neighbours, since bisection may land on a break that neither side sees."""
    inner = edges[1:-1]
    widths = np.diff(edges)
    signs = (-1.0) ** _DEGREES  # T_m(±1) = (±1)^m, and T_m'(±1) = ±(±1)^m m².
    before = series[:-1].sum(axis=1)
    after = series[1:] @ signs
    slope_before = 2 * series[:-1] @ _DEGREES**2 / widths[:-1]
    slope_after = -2 * series[1:] @ (signs * _DEGREES**2) / widths[1:]
    sizes = np.abs(before) + np.abs(after) + typical
    slopes = np.abs(slope_before) + np.abs(slope_after)
    uncertainty = misfits[:-1] + misfits[1:] + ROUNDING * (sizes + slopes * inner)

    is_known = np.isin(inner, known)
    step = np.abs(after - before)
    is_jump = step > np.where(is_known, DEGREE * uncertainty, _VISIBLE_JUMP * sizes)
    slope_uncertainty = DEGREE**3 * uncertainty / np.minimum(widths[:-1], widths[1:])
    is_kink = np.abs(slope_after - slope_before) > _VISIBLE_JUMP * slopes + slope_uncertainty
    is_jump[:1] &= is_known[:1]  # The panel at 0 is accurate only in the mean, so its end says nothing.
    return inner[is_jump], inner[(is_kink | is_known) & ~is_jump]
