"""Lubich's starting weights, which make a convolution quadrature exact for powers of t (theory, eq. 4.18)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from fracfem.checks import Array
from fracfem.laplace.derivative import Term
from fracfem.schemes.radau import Radau
from fracfem.schemes.relaxations import StepMap

# Exponents this close count as one. Telling them apart would cost more digits than it gains.
_SAME_EXPONENT = 1e-4
# No system for more powers than this is of any use, so the list of them may stop here.
_MOST_POWERS = 40


def exponents(order: float, below: int) -> Array:
    """The powers `t^(i + j order)`, j ≥ 1, that `u − u₀` starts with, below the order of the scheme."""
    powers = np.sort(np.add.outer(np.arange(below), order * np.arange(1, _MOST_POWERS + 1)).ravel())
    powers = powers[powers < below - _SAME_EXPONENT]
    return powers[np.diff(powers, prepend=-1) > _SAME_EXPONENT][:_MOST_POWERS]


def condition_number(powers: Array) -> float:
    """The condition number of the Vandermonde system for the weights."""
    return float(np.linalg.cond(np.arange(1.0, len(powers) + 1)[:, None] ** powers)) if len(powers) else 1.0


@dataclass(frozen=True, eq=False)
class StartingWeights:
    """For the derivative `term`, by a quadrature with the weights `sequence` on increments and the step τ."""

    term: Term
    powers: Array
    sequence: Array
    tau: float

    @cached_property
    def _monomials(self) -> Array:
        """n^γ by (node n from 0, power γ)."""
        return np.arange(len(self.sequence) + 1.0)[:, None] ** self.powers

    @cached_property
    def _exact_derivatives(self) -> Array:
        """The derivatives of the monomials at the nodes from 1 on."""
        coefficient, order, _ = self.term
        times = self.tau * np.arange(1, len(self.sequence) + 1)[:, None]
        return coefficient * special.poch(self.powers + 1 - order, order) * self._monomials[1:] / times**order

    def _on_first_steps(self, on_powers: Array) -> Array:
        """The weights of the first steps that give these values for the monomials."""
        return np.linalg.solve(self._monomials[1 : len(self.powers) + 1].T, on_powers.T).T

    @cached_property
    def weights(self) -> Array:
        """The factors of `U^j − U⁰`, by (step, j from 1)."""
        steps = len(self.sequence)
        size = fft.next_fast_len(2 * steps - 1, real=True)  # The padding keeps the convolution from wrapping.
        increments = fft.rfft(np.diff(self._monomials, axis=0), size, axis=0)
        sums = fft.irfft(fft.rfft(self.sequence, size)[:, None] * increments, size, axis=0)
        return self._on_first_steps(self._exact_derivatives - sums[:steps])

    @cached_property
    def tableau(self) -> Radau:
        """The first steps depend on each other, as the stages of one long step do."""
        count = len(self.powers)
        local = self._on_first_steps(self._exact_derivatives[:count])
        return Radau.of(np.arange(1, count + 1) / count, np.linalg.inv(local))

    def step(self, scheme: Radau, length: float) -> StepMap:
        """The first steps as one step of the `tableau`, which has no past."""
        no_modes = np.zeros((scheme.stages, 0))
        return StepMap(scheme.derivative, scheme.eigenvalues, no_modes, np.zeros(0), no_modes.T)
