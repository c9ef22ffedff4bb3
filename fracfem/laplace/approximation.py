"""Turning a function of time into a `Signal`, by adaptive piecewise interpolation."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fracfem.checks import Array
from fracfem.laplace import scan
from fracfem.laplace.scan import DEGREE, MOST_SAMPLES, OFFSET, ROUNDING, ScalarFunction
from fracfem.laplace.signals import Signal

# This many samples take a tenth of a second, which each run of a fit may have to pay.
_SAMPLES_OF_ZERO = 2**15
# A window of this fraction of the run lies between two rows of the longest table that the scan resolves.
_WINDOW = 1 / (4 * MOST_SAMPLES)
# Noise is the median over this many windows, so that a few jumps or kinks do not count.
_NOISE_WINDOWS = 9
# The misfits that one source of noise causes on different panels differ by up to this factor.
_NOISE_SCATTER = 8
# Changes below this fraction of the function's mean size may be cancellation in the user's formula.
_CANCELLATION = 1e-8
# Changes below this fraction of its value may be rounding, if the formula is in single precision.
_SINGLE_PRECISION = 2 * float(np.finfo(np.float32).eps)
# A noisy function gets this many panels, whose errors average out to well below the one that is reported.
_AVERAGING_PANELS = 256
# A relative mismatch between panels above this is a jump, or in the slope a kink. Cancellation is far less.
_VISIBLE_MISMATCH = 1e-6
# A panel at 0 is cut at this fraction, not halved, since a singularity takes many decades to isolate.
_CUT_AT_ZERO = 1 / 16
# Splitting stops at this many panels, which bounds the time spent on a function that is rough everywhere.
_MOST_PANELS = 50_000
# A panel that spans fewer floats than this has no room for distinct nodes.
_FEWEST_FLOATS = 256
# A narrower panel than this would soon underflow.
_NARROWEST = 1e-250

_DEGREES = np.arange(DEGREE + 1)


class _Panel(NamedTuple):
    """An interpolant, its estimated largest error, and all samples of the function between its ends."""

    start: float
    end: float
    coefficients: Array
    misfit: float
    times: Array
    values: Array

    @property
    def width(self) -> float:
        return self.end - self.start


class _SampledFunction:
    """A function g and its values at the scan times, which reveal short pulses between a panel's nodes.

    Attributes:
        mean_size: The mean of |g| over the run.
        early_integral: Roughly the integral of |g| up to the earliest response.
        resolves_pulses: Whether each pulse that the scan has met holds several of its samples.
        noise_misfit: The misfit that noise may cause on a panel, or 0 if there is no more than cancellation.
    """

    def __init__(
        self,
        function: ScalarFunction,
        earliest: float,
        final_time: float,
        declared: list[float],
        samples: int,
    ) -> None:
        self._function = function
        self._earliest = earliest
        self._window = _WINDOW * final_time
        self._times, (self._values,), self.resolves_pulses = scan.scan(
            lambda times: np.array([[function(t) for t in times.tolist()]]),
            earliest,
            final_time,
            declared,
            samples,
        )
        sizes = np.abs(self._values)
        self.mean_size = float(np.trapezoid(sizes, self._times)) / final_time
        is_early = self._times <= earliest
        self.early_integral = float(np.trapezoid(sizes[is_early], self._times[is_early]))
        # A function that is rough in most windows has more features than there can be panels.
        starts = np.arange(OFFSET, _NOISE_WINDOWS) * final_time / _NOISE_WINDOWS
        noise = float(np.median([abs(scan.find_noise(function, start, self._window)) for start in starts]))
        self.noise_misfit = _NOISE_SCATTER * noise if noise > _CANCELLATION * self.mean_size else 0.0

    def fit(self, start: float, end: float) -> _Panel:
        nodes, at_nodes, coefficients = scan.interpolate(self._function, start, end)
        inside = slice(*np.searchsorted(self._times, nodes[[0, -1]] if start > 0 else [0, end]))
        scanned = self._times[inside]
        at_scanned = self._values[inside]
        angles = np.arccos(2 * (scanned - start) / (end - start) - 1)
        deviation = np.cos(angles[:, None] * _DEGREES) @ coefficients - at_scanned
        if start == 0:  # Before the first node, a deviation counts by how long it can have lasted.
            deviation *= np.minimum(scanned / nodes[0], 1)
        # Interpolation amplifies noise in the values up to fourfold, which must not count as a misfit.
        misfit = max(np.abs(coefficients[-scan.TAIL :]).max(), np.abs(deviation).max(initial=0) / 4)

        times, order = np.unique(np.concatenate([nodes, scanned]), return_index=True)
        values = np.concatenate([at_nodes, at_scanned])[order]
        return _Panel(start, end, coefficients, misfit, times, values)

    def split(self, panel: _Panel) -> tuple[list[_Panel], float | None]:
        """The parts of a panel, and the jump between them if there is one.

        It is cut at a jump, or else at its kinks, or else in two. It has no parts if its misfit is noise.
        """
        times = panel.times
        values = panel.values
        negligible = max(_CANCELLATION * self.mean_size, _SINGLE_PRECISION * np.abs(values).max())
        # Near 0 a quotient such as (1 − cos t)/t² loses all its digits, and only the integral of g counts.
        if panel.end < scan.GEOMETRIC_START * self._earliest:
            negligible = max(negligible, _CANCELLATION * self.early_integral / panel.width)

        jump = scan.find_jump(self._function, times, values, negligible)
        # A cut within a few floats of an end would leave an empty part.
        if jump and min(jump - times[0], times[-1] - jump) > 4 * np.spacing(jump):
            return self._cut(panel, [jump]), jump
        if kinks := scan.find_kinks(self._function, times, values, scan.rounding_error(times, values)):
            return self._cut(panel, kinks), None
        middle = _CUT_AT_ZERO * panel.end if panel.start == 0 else panel.start + panel.width / 2
        parts = self._cut(panel, [middle])
        # Noise stays in both parts. A kink or a jump leaves one of them with a far smaller misfit.
        is_noise = panel.misfit < min(negligible, *(_NOISE_SCATTER * part.misfit for part in parts))
        if is_noise and not self._is_locally_smooth(panel):
            return [], None
        return parts, None

    def as_power_law(self, panel: _Panel) -> _Panel:
        """The panel at 0 as the mean of c t^β, if that fits better. No panel is small enough for t^−0.98."""
        ratio = _CUT_AT_ZERO**8
        if panel.end > ratio**2 * self._earliest:
            return panel
        values = np.array([self._function(panel.end * ratio**-power) for power in range(3)])
        if not (values[1:] / values[0] > 0).all():
            return panel
        # The exponent is measured twice, and its error is taken from their difference.
        powers = 1 - np.log(values[1:] / values[:-1]) / np.log(ratio)
        means = values[0] / powers
        misfit = abs(means[1] - means[0])
        if not (powers.min() > 0 and misfit < panel.misfit):
            return panel
        constant = np.where(_DEGREES == 0, means[0], 0)
        return panel._replace(
            coefficients=constant, misfit=misfit, values=np.full_like(panel.values, means[0])
        )

    def _cut(self, panel: _Panel, cuts: list[float]) -> list[_Panel]:
        return [self.fit(*ends) for ends in pairwise(sorted({panel.start, *cuts, panel.end}))]

    def _is_locally_smooth(self, panel: _Panel) -> bool:
        """Small oscillations and the kinks of a smooth table look like noise, but not on a short window."""
        if panel.width < 4 * self._window:
            return False
        for fraction in (OFFSET / 2, OFFSET, 1 - OFFSET):  # One of the windows may hold a kink.
            start = panel.start + fraction * panel.width
            window = self.fit(start, start + self._window)
            # A rounded function is smooth between its steps too, but has no slope there.
            if (
                window.misfit
                <= scan.rounding_error(window.times, window.values)
                < abs(window.coefficients[1])
            ):
                return True
        return False

    def agrees_with(self, signal: Signal) -> bool:
        """Whether the signal has the sampled values, but for the panel at 0, which holds only in the mean."""
        panels = signal.panel(self._times)
        deviation = signal.values(self._times[:, None], panels)[:, 0] - self._values
        agrees = np.abs(deviation) <= _CANCELLATION * (np.abs(self._values) + self.mean_size)
        return bool(agrees[panels > 0].all())


def approximate(
    function: ScalarFunction,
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
    # Geometric panels keep the accuracy relative where the function vanishes at t = 0.
    levels = np.log(final_time / (scan.GEOMETRIC_START * earliest)) / np.log(4)
    edges = np.unique([0, *(final_time / 4.0 ** np.arange(levels + 1)), *declared])
    sampled = _SampledFunction(function, earliest, final_time, declared, scan.EVEN_SAMPLES)
    if not sampled.mean_size:  # A function that seems to vanish is likely to consist of short pulses.
        sampled = _SampledFunction(function, earliest, final_time, declared, _SAMPLES_OF_ZERO)
    signal = _refine(sampled, edges, declared, accuracy)
    is_noisy = signal.error > max(accuracy, _CANCELLATION / _NOISE_SCATTER)
    if is_noisy and len(signal.edges) < _AVERAGING_PANELS:
        even = np.linspace(0, final_time, _AVERAGING_PANELS + 1)
        signal = _refine(sampled, np.union1d(edges, even), declared, accuracy)

    # Kinks suggest a table, whose closest rows tell how narrow a spike may lie between the samples.
    closest_rows = np.diff(np.setdiff1d(signal.kinks, declared)).min(initial=np.inf)
    samples = min(2 * final_time / closest_rows, MOST_SAMPLES)
    if samples > scan.EVEN_SAMPLES:
        finer = _SampledFunction(function, earliest, final_time, declared, int(samples))
        if not finer.agrees_with(signal):
            return _refine(finer, signal.edges, [*declared, *signal.jumps], accuracy)
    return signal


@np.errstate(over="ignore", invalid="ignore")  # Slopes overflow beside a strong singularity.
def _refine(sampled: _SampledFunction, first_edges: Array, declared: list[float], accuracy: float) -> Signal:
    pending = [sampled.fit(*ends) for ends in pairwise(first_edges.tolist())][::-1]  # The earliest is last.
    accepted: list[_Panel] = []
    known_breaks = list(declared)
    integral = 0.0  # ∫ |g| over the accepted panels.
    while pending:
        panel = pending.pop()
        size = np.abs(panel.values).max()
        if panel.start == 0:
            scale = sampled.early_integral / panel.width
            rounding = 0.0
        else:
            scale = max(size, integral / panel.end)
            rounding = scan.rounding_error(panel.times, panel.values)
        is_inaccurate = panel.misfit > max(accuracy * scale, rounding, sampled.noise_misfit)
        is_wide_enough = panel.width >= max(_FEWEST_FLOATS * np.spacing(panel.end), _NARROWEST)
        if is_inaccurate and is_wide_enough and len(accepted) <= _MOST_PANELS:
            parts, jump = sampled.split(panel)
            if jump:
                known_breaks.append(jump)
            if parts:
                pending += parts[::-1]
                continue
        if is_inaccurate and panel.start == 0:
            panel = sampled.as_power_law(panel)
        # Coefficients that are mere rounding would hide that the panel is a constant or a line.
        if np.abs(panel.coefficients[2:]).max() <= max(rounding, ROUNDING * size):
            panel.coefficients[2:] = 0
        accepted.append(panel)
        integral += panel.width * np.abs(panel.values).mean()

    edges = np.array([0, *(panel.end for panel in accepted)])
    series = np.array([panel.coefficients for panel in accepted])
    misfits = np.array([panel.misfit for panel in accepted])
    error = float(np.diff(edges) @ misfits / integral) if integral else 0.0
    jumps, kinks = _classify_edges(edges, series, misfits, known_breaks, sampled.mean_size)
    return Signal(edges, series, jumps, kinks, error, sampled.resolves_pulses)


def _classify_edges(
    edges: Array, series: Array, misfits: Array, known_breaks: list[float], mean_size: float
) -> tuple[Array, Array]:
    """The jumps and the kinks, from the mismatch of neighbours. A cut may hit one that neither side sees."""
    inner = edges[1:-1]
    widths = np.diff(edges)
    signs = (-1.0) ** _DEGREES  # T_m(±1) = (±1)^m, and T_m'(±1) = ±(±1)^m m².
    before = series[:-1].sum(axis=1)
    after = series[1:] @ signs
    slope_before = 2 * series[:-1] @ _DEGREES**2 / widths[:-1]
    slope_after = -2 * series[1:] @ (signs * _DEGREES**2) / widths[1:]
    sizes = np.abs(before) + np.abs(after) + mean_size
    slopes = np.abs(slope_before) + np.abs(slope_after)
    uncertainty = misfits[:-1] + misfits[1:] + ROUNDING * (sizes + slopes * inner)

    is_known = np.isin(inner, known_breaks)
    is_jump = np.abs(after - before) > np.where(is_known, DEGREE * uncertainty, _VISIBLE_MISMATCH * sizes)
    slope_uncertainty = DEGREE**3 * uncertainty / np.minimum(widths[:-1], widths[1:])
    is_kink = np.abs(slope_after - slope_before) > _VISIBLE_MISMATCH * slopes + slope_uncertainty
    is_jump[:1] &= is_known[:1]  # The panel at 0 is accurate only in the mean, so its end says nothing.
    return inner[is_jump], inner[(is_kink | is_known) & ~is_jump]
