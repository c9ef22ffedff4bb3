"""The memory of a scheme on a uniform grid: `C[n, j] = c_{n−j}`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from fracfem.checks import Array
from fracfem.schemes.exponentials import LIMIT, CompressionError, exponentials, fit_amplitudes, select_rates
from fracfem.schemes.memory import Absorption


def _envelope(sequence: Array) -> Array:
    """The largest magnitude from each entry on."""
    return np.maximum.accumulate(np.abs(sequence[::-1]))[::-1]


def taylor_coefficients(function: Callable[[NDArray], NDArray], count: int) -> Array:
    """The first coefficients in ζ of `function(1 − ζ)`, by Cauchy's formula on a circle inside |ζ| = 1.

    The function takes 1 − ζ because the schemes are singular at ζ = 1, where that difference would cancel.
    """
    size = fft.next_fast_len(max(12 * count, 4096), real=True)
    log_radius = -36 / size  # Puts the aliasing error at rounding level, and amplifies rounding by e³.
    y = -special.expm1(log_radius - 2j * np.pi * np.arange(size // 2 + 1) / size)
    values, growth = function(y), np.exp(-log_radius * np.arange(count))
    # The transform's rounding scales with its largest outputs, so a second pass runs without them.
    head = (fft.irfft(values, size)[:count] * growth)[:8]
    coefficients = fft.irfft(values - np.polyval(head[::-1], 1 - y), size)[:count] * growth
    coefficients[:8] += head
    return np.where(_envelope(coefficients) > 2e-15 * abs(coefficients[0]), coefficients, 0.0)


@dataclass(frozen=True, eq=False)
class Convolution:
    """`singularities` are the complex branch points of `Σ c_j ζ^j`, which make the c_j oscillate.

    The scheme's `order` tells how much accuracy the compression has to keep.
    """

    sequence: Array
    order: float
    singularities: tuple[complex, ...] = ()

    @property
    def window(self) -> int:
        # Oscillating modes cost two vectors each, and most of them die out within a few more steps.
        return 16 if self.singularities else 6

    def weights(self, rows: range, columns: range) -> Array:
        lags = np.arange(rows.start, rows.stop)[:, None] - np.arange(columns.start, columns.stop)
        return self.sequence[np.maximum(lags, 0)]

    def compress(self, window: int, rates: NDArray | None = None) -> "GeometricModes":
        count, lag = len(self.sequence), window + 1
        # Errors are relative to the weights, or to a floor where those change sign or die out.
        envelope = _envelope(self.sequence)
        scale = np.maximum(envelope, abs(self.sequence[0]) * np.maximum(1e-4, 0.1 / np.arange(1, count + 1)))
        tail, tail_scale = self.sequence[lag:], scale[lag:]
        samples = np.unique(np.r_[: min(len(tail), 300), np.geomspace(1, len(tail), 500).round() - 1])
        target = samples, tail[samples.astype(int)], tail_scale[samples.astype(int)]
        if rates is None:
            candidates = self._candidates()
            lifetime = np.clip(1 / np.maximum(candidates.real, 1e-300), 1, count - 1).astype(int)
            sizes = scale[lifetime] * np.exp(-lag * candidates.real)
            # The fit need not be finer than the scheme's own error, or than rounding over so many steps.
            aim = max(1e-3 * float(count) ** -self.order, 1e-16 * count)
            rates = select_rates(candidates, sizes, *target, np.clip(aim, 1e-13, 2e-11))
        modes = GeometricModes(rates, fit_amplitudes(rates, *target)[0], lag)
        parts = np.array_split(np.arange(len(tail)), len(tail) // 8192 + 1)
        error = max(np.abs((modes.sum(part) - tail[part]) / tail_scale[part]).max() for part in parts)
        if not error <= LIMIT:
            raise CompressionError(error)
        return modes

    def _candidates(self) -> NDArray:
        """Rates along the branch cuts, which run outwards from ζ = 1 and from each singularity."""
        real = np.r_[0, np.exp(np.arange(np.log(0.01 / len(self.sequence)), 1.5, 0.08))]
        return np.concatenate(
            [real + 0j, *(np.log(z) + np.geomspace(1e-3, 2, 60) for z in self.singularities)]
        )


class GeometricModes:
    """`c_{lag + i} = Σ_k amplitude_k exp(−i rate_k)`. A complex rate takes two real vectors."""

    def __init__(self, rates: NDArray, amplitudes: Array, lag: int) -> None:
        self.rates, self.size = rates, len(amplitudes)
        self._amplitudes, self._lag = amplitudes, lag
        self._real = int(np.count_nonzero(rates.imag == 0))
        # On a uniform grid, all blocks but the first and the last ask for the same matrices.
        self._absorptions, self._readings = dict[int, Absorption](), dict[range, Array]()

    def sum(self, offsets: NDArray) -> Array:
        return exponentials(self.rates, offsets) @ self._amplitudes

    def absorb(self, steps: range) -> Absorption:
        if len(steps) not in self._absorptions:
            powers = exponentials(self.rates, np.arange(len(steps), -1.0, -1))
            cosine, sine = map(np.diag, np.split(powers[0, self._real :], 2))
            rotation = np.block([[cosine, -sine], [sine, cosine]])
            self._absorptions[len(steps)] = Absorption(powers[0, : self._real], rotation, powers[1:].T)
        return self._absorptions[len(steps)]

    def read(self, rows: range, absorbed: int) -> Array:
        offsets = range(rows.start - absorbed + 1 - self._lag, rows.stop - absorbed + 1 - self._lag)
        if offsets not in self._readings:
            powers = exponentials(self.rates, np.array(offsets, dtype=float))
            cosine, sine = np.split(powers[:, self._real :], 2, axis=1)
            a, b = np.split(self._amplitudes[self._real :], 2)
            real = powers[:, : self._real] * self._amplitudes[: self._real]
            self._readings[offsets] = np.hstack([real, a * cosine + b * sine, b * cosine - a * sine])
        return self._readings[offsets]
