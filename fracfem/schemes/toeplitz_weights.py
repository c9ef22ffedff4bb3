"""The memory of a scheme on a uniform grid: `C[n, j] = c_{n−j}`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from fracfem.checks import Array
from fracfem.schemes.exponentials import (
    ERROR_LIMIT,
    CompressionError,
    exponentials,
    fit_amplitudes,
    select_rates,
)
from fracfem.schemes.weight_matrix import ModeUpdate

# Cauchy's formula takes this number of points for each coefficient. Rounding then grows by exp(36/12) = 20.
_OVERSAMPLING = 12
# The circle's radius to the power of the number of points is exp(−36), which puts aliasing at rounding level.
_LOG_ALIASING = -36
# This many points cost next to nothing, and amplify the rounding of a short sequence less.
_FEWEST_POINTS = 4096
# These leading coefficients are the large ones, which set the transform's rounding.
_HEAD = 8
# Coefficients below this fraction of the first are the transform's rounding, and count as 0.
_ROUNDING = 2e-15

# The compression aims at this fraction of the scheme's own error, so that it does not show in the result.
_FRACTION_OF_ERROR = 1e-3
# Least squares can reach no smaller error.
_FINEST_TOLERANCE = 1e-13
# This is safely below `ERROR_LIMIT`, which holds for the lags between the samples too.
_COARSEST_TOLERANCE = 2e-11
# The fit sees every one of these first lags, where the weights may oscillate.
_DENSE_SAMPLES = 300
# Later weights are smooth in the logarithm of the lag, so this number of geometric samples covers them.
_GEOMETRIC_SAMPLES = 500
# This number of lags is checked at once, which bounds the memory.
_BATCH = 8192


def _envelope(sequence: Array) -> Array:
    """The largest magnitude from each entry on."""
    return np.maximum.accumulate(np.abs(sequence[::-1]))[::-1]


def taylor_coefficients(function: Callable[[NDArray], NDArray], count: int) -> Array:
    """The first coefficients in ζ of `function(1 − ζ)`, by Cauchy's formula on a circle inside |ζ| = 1.

    The function takes 1 − ζ because the schemes are singular at ζ = 1, where that difference would cancel
    (theory, eq. 4.4).
    """
    size = fft.next_fast_len(max(_OVERSAMPLING * count, _FEWEST_POINTS), real=True)
    log_radius = _LOG_ALIASING / size
    y = -special.expm1(log_radius - 2j * np.pi * np.arange(size // 2 + 1) / size)
    growth = np.exp(-log_radius * np.arange(count))

    def transform(values: NDArray) -> Array:
        return fft.irfft(values, size)[:count] * growth

    # The transform's rounding scales with its largest outputs, so a second pass runs without them.
    values = function(y)
    head = transform(values)[:_HEAD]
    coefficients = transform(values - np.polyval(head[::-1], 1 - y))
    coefficients[:_HEAD] += head
    return np.where(_envelope(coefficients) > _ROUNDING * abs(coefficients[0]), coefficients, 0.0)


@dataclass(frozen=True, eq=False)
class Convolution:
    """`singularities` are the complex branch points of `Σ c_j ζ^j`, which make the c_j oscillate.

    Each of its `poles` adds one exponential. The scheme's `order` tells how much accuracy the compression has
    to keep.
    """

    sequence: Array
    order: float
    singularities: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()
    least_window: int = 6

    @property
    def window(self) -> int:
        # Oscillating modes cost two vectors each, and most of them die out within a few more steps.
        return max(16 if self.singularities else 0, self.least_window)

    def weights(self, rows: range, columns: range) -> Array:
        lags = np.arange(rows.start, rows.stop)[:, None] - np.arange(columns.start, columns.stop)
        return self.sequence[np.maximum(lags, 0)]

    def compress(self, window: int, rates: NDArray | None = None) -> "GeometricModes":
        """Fit the weights beyond the window on a sample of lags, and check the fit on all of them."""
        count = len(self.sequence)
        lag = window + 1
        scale = self._scale()
        tail = self.sequence[lag:]
        tail_scale = scale[lag:]
        geometric = np.geomspace(1, len(tail), _GEOMETRIC_SAMPLES).round() - 1
        samples = np.union1d(np.arange(min(len(tail), _DENSE_SAMPLES)), geometric)
        values = tail[samples.astype(int)]
        scales = tail_scale[samples.astype(int)]
        if rates is None:
            candidates = self._candidates()
            # A mode is about as large as the weights are at the lag where it dies out.
            lifetimes = np.clip(1 / np.maximum(candidates.real, 1e-300), 1, count - 1).astype(int)
            sizes = scale[lifetimes] * np.exp(-lag * candidates.real)
            rates = select_rates(candidates, sizes, samples, values, scales, self._tolerance())
        amplitudes, _ = fit_amplitudes(rates, samples, values, scales)
        modes = GeometricModes(rates, amplitudes, lag)
        parts = np.array_split(np.arange(len(tail)), len(tail) // _BATCH + 1)
        error = max(np.abs((modes.sum(part) - tail[part]) / tail_scale[part]).max() for part in parts)
        if not error <= ERROR_LIMIT:
            raise CompressionError(error)
        return modes

    def _scale(self) -> Array:
        """What errors are relative to: the weights, or a floor where those change sign or die out."""
        floor = np.maximum(1e-4, 0.1 / np.arange(1, len(self.sequence) + 1))
        return np.maximum(_envelope(self.sequence), abs(self.sequence[0]) * floor)

    def _tolerance(self) -> float:
        """The fit need not be finer than the scheme's own error, or than rounding over so many steps."""
        count = len(self.sequence)
        scheme_error = float(count) ** -self.order
        rounding = 1e-16 * count
        return min(max(_FRACTION_OF_ERROR * scheme_error, rounding, _FINEST_TOLERANCE), _COARSEST_TOLERANCE)

    def _candidates(self) -> NDArray:
        """Rates along the branch cuts, outwards from ζ = 1 and from each singularity (theory, eq. 4.12).

        They run from one that hardly decays over the run to one that is gone within the window, and are far
        denser than needed, so that `select_rates` has a choice.
        """
        slowest = 0.01 / len(self.sequence)
        real = np.r_[0, np.exp(np.arange(np.log(slowest), 1.5, 0.08))]
        oscillating = [np.log(z) + np.geomspace(1e-3, 2, 60) for z in self.singularities]
        exact = np.log(np.array(self.poles, complex))
        return np.concatenate([real + 0j, exact[exact.imag == 0], exact[exact.imag != 0], *oscillating])


class GeometricModes:
    """`c_{lag + i} = Σ_k amplitude_k exp(−i rate_k)` (theory, eq. 4.10). A complex rate takes two vectors."""

    def __init__(self, rates: NDArray, amplitudes: Array, lag: int) -> None:
        self.rates = rates
        self.size = len(amplitudes)
        self._amplitudes = amplitudes
        self._lag = lag
        self._real_count = int(np.count_nonzero(rates.imag == 0))
        # On a uniform grid, all blocks but the first and the last ask for the same matrices.
        self._updates = dict[int, ModeUpdate]()
        self._readings = dict[range, Array]()

    def sum(self, offsets: NDArray) -> Array:
        return exponentials(self.rates, offsets) @ self._amplitudes

    def absorb(self, steps: range) -> ModeUpdate:
        if len(steps) not in self._updates:
            powers = exponentials(self.rates, np.arange(len(steps), -1.0, -1))
            # By (age, mode): the first row ages the modes by the whole block, and the rest are its steps.
            ageing = powers[0]
            injection = powers[1:].T
            cosine, sine = map(np.diag, np.split(ageing[self._real_count :], 2))
            rotation = np.block([[cosine, -sine], [sine, cosine]])
            self._updates[len(steps)] = ModeUpdate(ageing[: self._real_count], rotation, injection)
        return self._updates[len(steps)]

    def read(self, rows: range, absorbed: int) -> Array:
        offsets = range(rows.start - absorbed + 1 - self._lag, rows.stop - absorbed + 1 - self._lag)
        if offsets not in self._readings:
            powers = exponentials(self.rates, np.array(offsets, dtype=float))  # (row, mode)
            cosine, sine = np.split(powers[:, self._real_count :], 2, axis=1)
            a, b = np.split(self._amplitudes[self._real_count :], 2)
            real = powers[:, : self._real_count] * self._amplitudes[: self._real_count]
            # The real part of (a − ib) · (cosine + i sine) · (a pair of modes, as one complex number).
            self._readings[offsets] = np.hstack([real, a * cosine + b * sine, b * cosine - a * sine])
        return self._readings[offsets]
