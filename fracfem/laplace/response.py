"""Exact responses of scalar equations, by inverting the Laplace transform along hyperbolas.

For an input g and a transfer function F, the response is `L⁻¹[F(z) ĝ(z)](t)` (theory, eq. 2.1). It is
linear in F, so it is stored as weights on values of F: one set of weights serves every eigenvalue and
every derivative.

One contour serves the lags in a band [h, 4h], scaled to [1/4, 1] (theory, eq. 2.7). h is a power of 2.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.laplace.contour import free_angle, hyperbola
from fracfem.laplace.interval_transforms import cell_transforms
from fracfem.laplace.signals import Signal

# Nearer to order 2 the kernel oscillates so long that integrating a signal against it is too expensive.
HIGHEST_ORDER_FOR_SIGNALS = 1.95

# A local interval is at most this fraction of a panel, so a short Taylor series serves.
_LOCAL_FRACTION = 1e-3
# Over that fraction of a panel, this many terms of the series are exact to rounding.
_TAYLOR_TERMS = 6
# A time this many floats past a kink counts as on it. Two ways to compute one time differ by about that.
_SAME_TIME = 16

type TransferFunction = Callable[[NDArray], NDArray]


class Band(NamedTuple):
    """What one band adds to the response at some of the times: `Re(weights @ F(nodes))`."""

    rows: NDArray  # The indices of those times.
    nodes: NDArray
    weights: NDArray  # (row, node)


class Response:
    """The response at `times` to a signal, or to the unit step if there is none. It is 0 at t = 0.

    Each time has a local interval `[(n − 1) h, t]`, with `n = ⌊t/h⌋`, where the signal is a short polynomial.
    Its past is tiled by cells `[k h, (k + 1) h]` that double in width as they recede (theory, eq. 2.8).
    All times share those cells, so a long signal is integrated once for each width, not for each time.
    """

    def __init__(self, times: Array, signal: Signal | None, angle: float) -> None:
        if signal is not None and angle < free_angle(HIGHEST_ORDER_FOR_SIGNALS):
            raise ValueError(
                f"Data that vary in time can be integrated exactly up to order {HIGHEST_ORDER_FOR_SIGNALS}."
            )
        self._count = len(times)
        self._signal = signal
        self._angle = angle
        self._rows = np.flatnonzero(times > 0)
        times = times[self._rows]
        self._times = times
        self._bands: dict[tuple[float, float], Band] = {}
        if signal is None:  # The step is a polynomial from 0 on, so its local interval is all of the past.
            self._local_widths = 4.0 ** (np.ceil(np.log2(times) / 2) - 1)
            self._local_lengths = times / (4 * self._local_widths)
            self._derivatives = np.ones((len(times), 1))
            self._widths = np.unique(self._local_widths)
        else:
            self._local_widths, self._local_lengths, self._derivatives = _local_polynomials(times, signal)
            low, high = np.log2([self._local_widths.min(), times.max()]) if len(times) else (0, 0)
            widths = 2.0 ** np.arange(round(low), np.ceil(high) + 1)
            self._widths = widths[widths <= max(times.max(initial=0) / 2, 2**low)]

    def __call__(self, transfer: TransferFunction) -> Array:
        """The responses, by (time, function). `transfer` maps a column of z to values by (z, function)."""
        total = np.zeros((self._count, transfer(np.ones((1, 1), complex)).shape[1]))
        for rows, nodes, weights in self.bands(lambda _: self._angle):
            total[rows] += (weights @ transfer(nodes[:, None])).real
        return total

    def bands(self, angle_for_lag: Callable[[float], float]) -> Iterator[Band]:
        """`angle_for_lag` gives the angle of a band's contour, from its longest lag."""
        for width in self._widths.tolist():
            key = width, angle_for_lag(4 * width)
            if key not in self._bands:
                self._bands[key] = self._band(*key)
            yield self._bands[key]

    def _band(self, width: float, angle: float) -> Band:
        z, w = hyperbola(angle)
        ends_here = self._local_widths == width
        inside = ends_here
        if self._signal is not None:
            inside = ends_here | ((self._local_widths < width) & (self._times >= 2 * width))
        weights = np.zeros((inside.sum(), len(z)), complex)

        # A polynomial that is switched on has the transform Σ derivative_k / z^(k+1) (theory, eq. 2.9).
        orders = np.arange(self._derivatives.shape[1])[:, None]
        transforms = self._derivatives[ends_here] @ z ** -(orders + 1.0)
        weights[ends_here[inside]] = np.exp(np.outer(self._local_lengths[ends_here], z)) * transforms
        if self._signal is not None:
            weights += _history_weights(self._times[inside], self._signal, width, angle)
        return Band(self._rows[inside], z / (4 * width), w * weights)


def _history_weights(times: Array, signal: Signal, width: float, angle: float) -> NDArray:
    """Weights by (time, node) for the cells of this width: number n − 2, and n − 3 too if n is odd."""
    z, _ = hyperbola(angle)
    n = np.floor(times / width)
    has_one = n >= 2
    has_two = (n >= 3) & (n % 2 == 1)
    cells = np.unique(np.r_[n[has_one] - 2, n[has_two] - 3])
    transforms = cell_transforms(signal, cells * width, width, angle)  # (cell, node)
    total = np.zeros((len(times), len(z)), complex)
    total[has_one] = transforms[np.searchsorted(cells, n[has_one] - 2)]
    total[has_two] += np.exp(z / 4) * transforms[np.searchsorted(cells, n[has_two] - 3)]
    least_lags = (times / width - n + 1) / 4
    return np.exp(np.outer(least_lags, z)) * total


def _local_polynomials(times: Array, signal: Signal) -> tuple[Array, Array, Array]:
    """For each time: h, the length of its local interval, and the signal's derivatives at the start of that.

    The derivatives are by (time, order). They and the length take 4h as the unit of time.
    """
    panels = signal.panel(times)
    starts = signal.edges[panels]
    is_on_kink = (times - starts < _SAME_TIME * np.spacing(times)) & np.isin(starts, signal.kinks)
    panels = panels - is_on_kink
    starts = signal.edges[panels]
    lengths = np.diff(signal.edges)[panels]
    series = signal.coefficients[panels].T  # (degree, time)
    has_low_degree = ~series[_TAYLOR_TERMS:].any(axis=0)
    longest = np.minimum(times - starts, np.where(has_low_degree, np.inf, _LOCAL_FRACTION * lengths))
    widths = np.maximum(2.0 ** np.floor(np.log2(longest / 2)), np.spacing(np.nextafter(times, 0)))
    beginnings = (np.floor(times / widths) - 1) * widths
    x = 2 * (beginnings - starts) / lengths - 1
    derivatives = []
    for _ in range(_TAYLOR_TERMS):
        derivatives.append(chebyshev.chebval(x, series, tensor=False))
        series = chebyshev.chebder(series) * (8 * widths / lengths)
    return widths, (times - beginnings) / (4 * widths), np.transpose(derivatives)
