"""Memories on any grid, built from integrals of a kernel k(t) over the steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative
from fracfem.laplace.quadrature import gauss
from fracfem.schemes.exponentials import ERROR_LIMIT, CompressionError, exponentials, fit_amplitudes
from fracfem.schemes.power_kernel import FAST_MODES, power_kernel_modes
from fracfem.schemes.weight_matrix import ModeUpdate

# This spacing of the rates in their logarithm gives 12 digits. Checkpoints hold modes of these rates.
_LOG_SPACING = 0.32
# A mode has decayed to rounding once its rate times the lag exceeds this, which is 37.
_DECAYED = np.exp(3.6)
# The samples that check the sum must be closer in log t than the rates are in their logarithm.
_SAMPLES_PER_E_FOLD = 8
# Evenly spaced samples are added, since the slow modes differ only at lags near the length of the run.
_EVEN_SAMPLES = 60
# For steps shorter than this fraction of twice their distance, a moment's closed form cancels and its series
# takes over. Both err by about 1e-12 there.
_SERIES_BELOW = 0.01


def power_increase(start: Array, length: Array, exponent: float) -> Array:
    """`(start + length)^exponent − start^exponent` without cancellation, and with `0^0 = 0`."""
    positive = np.where(start > 0, start, length)
    increase = positive**exponent * np.expm1(exponent * np.log1p(length / positive))
    return np.where(start > 0, increase, length**exponent)


class KernelMemory(ABC):
    """C[n, j] is row n's reading of k convolved with a density that belongs to step j."""

    grid: Array
    window = 8  # Each doubling would save two modes, and cost more vectors than that.

    @property
    @abstractmethod
    def powers(self) -> list[tuple[float, float]]:
        """The pairs (c, a) of `k(t) = Σ c t^(−a)`."""

    @abstractmethod
    def injection(self, rates: Array, steps: range, now: float) -> Array:
        """`∫ exp(−rate (now − s)) density_j(s) ds`, with a row for each rate and a column for each step."""

    @abstractmethod
    def reading(self, rates: Array, rows: range, now: float) -> Array:
        """What each row reads of `exp(−rate (t − now))`."""

    def compress(self, window: int, rates: NDArray | None = None) -> "KernelModes":
        """The kernel as a sum of exponentials, for lags beyond the window (theory, eq. 4.11)."""
        if not any(a for _, a in self.powers):
            # The ordinary derivative has no kernel, and the ordinary integral has a constant one.
            rates = np.zeros(len(self.powers)) if rates is None else rates.real
            return KernelModes(self, rates, sum(c for c, _ in self.powers) * (rates == 0))
        shortest = (self.grid[window - 1 :] - self.grid[: 1 - window]).min()
        final_time = self.grid[-1]
        modes = power_kernel_modes(self.powers, 1 / final_time, _DECAYED / shortest, _LOG_SPACING)
        own_rates, amplitudes = np.array(modes)[:, :-FAST_MODES]
        rates = own_rates if rates is None else rates.real

        count = int(_SAMPLES_PER_E_FOLD * (np.log(final_time / shortest) + 1))
        t = np.r_[np.geomspace(shortest, final_time, count), np.linspace(shortest, final_time, _EVEN_SAMPLES)]
        kernel = np.sum([c * t**-a for c, a in self.powers], axis=0)
        if not np.array_equal(rates, own_rates):
            # A checkpoint may have other rates up to 1/T. Those are fitted to what the faster ones leave.
            is_slow = rates * final_time < np.exp(_LOG_SPACING / 2)
            amplitudes = np.where(is_slow, 0, np.interp(rates, own_rates, amplitudes))
            remainder = kernel - exponentials(rates, t) @ amplitudes
            amplitudes[is_slow], _ = fit_amplitudes(rates[is_slow], t, remainder, kernel)
        error = np.abs(exponentials(rates, t) @ amplitudes / kernel - 1).max()
        if not error <= ERROR_LIMIT:
            raise CompressionError(error)
        return KernelModes(self, rates, amplitudes)


class KernelModes:
    """`k(t) = Σ amplitude · exp(−rate t)` (theory, eq. 4.10). The modes refer to `grid[absorbed + 1]`."""

    def __init__(self, memory: KernelMemory, rates: Array, amplitudes: Array) -> None:
        self.rates = rates
        self.size = len(rates)
        self._memory = memory
        self._amplitudes = amplitudes

    def absorb(self, steps: range) -> ModeUpdate:
        before, now = self._memory.grid[[steps.start + 1, steps.stop + 1]]
        injection = self._memory.injection(self.rates, steps, now)
        return ModeUpdate(np.exp(-self.rates * (now - before)), np.zeros((0, 0)), injection)

    def read(self, rows: range, absorbed: int) -> Array:
        return self._memory.reading(self.rates, rows, self._memory.grid[absorbed + 1]) * self._amplitudes

    def read_at(self, t: float, absorbed: int) -> Array:
        return np.exp(-self.rates * (t - self._memory.grid[absorbed + 1])) * self._amplitudes


@dataclass(frozen=True, eq=False)
class InterpolatedCaputo(KernelMemory):
    """`∫ k(t − s) p′(s) ds` at `t = t_n + θ τ_n`, where p interpolates u, and X_j is u's increment.

    On each step p is linear, or the quadratic through one more node, taken `ahead` or `behind`. The step
    that lacks that node is linear. So `p′ = X_j/τ_j + 2 q_j (s − midpoint)`, with q_j a divided difference.
    """

    derivative: Derivative
    grid: Array
    theta: float = 1.0
    third_node: Literal["ahead", "behind"] | None = None

    @property
    def powers(self) -> list[tuple[float, float]]:
        return [(c * special.rgamma(1 - a), a) for c, a, _ in self.derivative.powers if a < 1]

    def weights(self, rows: range, columns: range) -> Array:
        """C by (row n, step j) (theory, eq. 4.5)."""
        j, tau = self._steps_around(columns)
        n = np.arange(rows.start, rows.stop)[:, None]
        elapsed = self.theta * (self.grid[n + 1] - self.grid[n])
        # Row n sees `length` of step j, which ends `gap` before the row's time.
        gap = np.where(j < n, self.grid[n] - self.grid[j + 1] + elapsed, 0)
        length = np.where(j == n, elapsed, tau)
        mean = np.zeros_like(gap)
        moment = np.zeros_like(gap)
        for coefficient, order, _ in self.derivative.powers:
            integral = power_increase(gap, length, 1 - order) * special.rgamma(2 - order)
            mean += coefficient * integral / tau
            if self.third_node:
                moment += coefficient * _power_moment(gap, length, order, integral)
        is_quadratic = (j < n) if self.third_node == "ahead" else (j <= n)
        return self._onto_increments(mean, moment * is_quadratic, j, tau, columns)

    def injection(self, rates: Array, steps: range, now: float) -> Array:
        j, tau = self._steps_around(steps)
        # These are by (rate, step).
        decay = np.exp(-np.outer(rates, now - self.grid[j + 1]))
        exponents = np.outer(rates, tau)
        mean = decay * special.exprel(-exponents)
        moment = decay * _exponential_moment(exponents)
        return self._onto_increments(mean, moment, j, tau, steps)

    def reading(self, rates: Array, rows: range, now: float) -> Array:
        n = np.array(rows)
        return exponentials(rates, self.grid[n] - now + self.theta * (self.grid[n + 1] - self.grid[n]))

    def _steps_around(self, columns: range) -> tuple[NDArray, Array]:
        """The steps and their lengths, with one more at each end, whose quadratics involve these X_j."""
        j = np.arange(max(columns.start - 1, 0), min(columns.stop + 1, len(self.grid) - 1))
        return j, self.grid[j + 1] - self.grid[j]

    def _onto_increments(self, mean: Array, moment: Array, j: NDArray, tau: Array, columns: range) -> Array:
        """The weight of each X_j in `Σ mean_j X_j + 2 τ_j² moment_j q_j`, by (row, column)."""
        if self.third_node:
            # Each pair of neighbouring steps has one divided difference q, which one of the two owns:
            # q = (X_later/τ_later − X_earlier/τ_earlier) / (τ_earlier + τ_later).
            own = slice(None, -1) if self.third_node == "ahead" else slice(1, None)
            curvature = 2 * moment[:, own] * (tau[own] / (tau[:-1] + tau[1:]))
            mean[:, 1:] += curvature * (tau[own] / tau[1:])
            mean[:, :-1] -= curvature * (tau[own] / tau[:-1])
        return mean[:, columns.start - j[0] : columns.stop - j[0]]


def _power_moment(gap: Array, length: Array, order: float, integral: Array) -> Array:
    """`∫ k(t − s)(s − midpoint) ds / length²` over a step that ends `gap` before t (theory, eq. 4.6).

    `integral` is that of k alone over the step.
    """
    centre = gap + length / 2
    with np.errstate(all="ignore"):  # Each branch may overflow where the other is taken.
        # s − midpoint = centre − lag, and `∫ k(lag) lag dlag` is taken for a step of length 1.
        increase = power_increase(gap / length, length / length, 2 - order)
        lag_moment = (1 - order) * special.rgamma(3 - order) * increase
        closed = centre / length * (integral / length) - lag_moment * length**-order
    r = length / (2 * centre)
    rising = special.poch(order, np.array([1, 3, 5]))
    series = r * (rising[0] / 6 + r**2 * (rising[1] / 60 + r**2 * rising[2] / 1680))
    return np.where(r < _SERIES_BELOW, special.rgamma(1 - order) * centre**-order * series, closed)


def _exponential_moment(x: Array) -> Array:
    """`∫₀¹ exp(−x y)(1/2 − y) dy`. Below x = 1 its closed form cancels, and a Gauss rule is exact."""
    y, w = gauss(8)
    small = np.exp(-np.minimum(x, 1)[..., None] * y) @ (w * (0.5 - y))
    large = np.maximum(x, 1)
    return np.where(x < 1, small, ((1 + np.exp(-large)) / 2 - special.exprel(-large)) / large)
