"""A derivative as a sum of relaxations, which turns its memory into ordinary differential equations.

    φ(z) = z (instant + Σ_k weight_k / (z + rate_k))                                      (theory, eq. 5.1)

Each term is a mode `y′ = u′ − rate · y`. In a term of an order above 1, u′ − u₁ takes the place of u.
"""

from collections import defaultdict
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative, Term
from fracfem.schemes.power_kernel import FAST_MODES, power_kernel_modes
from fracfem.schemes.radau import Radau, lagrange_basis

# A step of length τ asks for φ(z) up to |z| = 15/τ. Rates above this multiple of 1/τ are so much faster that
# a few modes sum them all to rounding.
_FASTEST_RATE = 300.0
# The accuracy of the sum for a scheme that has no tolerance. Rounding allows no better.
FULL_ACCURACY = 1e-15


class StepMap(NamedTuple):
    """One step, for the increments X of the stages and the modes Y at its start (theory, eq. 5.3).

    The derivative at the stages is `local X + read Y`, and the modes become `decay Y + inject X`,
    plus `feedback read Y` if there is any. `shifts` are the eigenvalues of `local`, in the scheme's order.
    """

    local: Array
    shifts: NDArray
    read: Array
    decay: Array
    inject: Array
    feedback: Array | None = None


class StageRule(Protocol):
    def step(self, scheme: Radau, length: float) -> StepMap: ...


class _ModeGroup(NamedTuple):
    """The modes of the terms that share a tempering and lie on the same side of order 1."""

    rates: Array
    weights: Array
    is_wave: bool


class Relaxations:
    """The sum for steps down to `shortest_step` in a run of `final_time`, to a relative `accuracy`."""

    def __init__(
        self, derivative: Derivative, final_time: float, accuracy: float, shortest_step: float
    ) -> None:
        self.derivative = derivative
        self.shortest_step = shortest_step
        self._final_time = final_time
        self._accuracy = accuracy
        terms_by_group = defaultdict(list)
        for term in derivative.powers:
            if term.order != 1:
                terms_by_group[term.tempering, term.order > 1].append(term)
        self._instant = sum(term.coefficient for term in derivative.powers if term.order == 1)
        self._groups = [self._group(terms) for terms in terms_by_group.values()]
        store_rates = np.array([store.rate for store in derivative.stores])
        store_weights = np.array([store.weight for store in derivative.stores])
        groups = [*self._groups, _ModeGroup(store_rates, store_weights, is_wave=False)]
        self.rates = np.concatenate([group.rates for group in groups])
        self.weights = np.concatenate([group.weights for group in groups])
        self.is_wave = np.concatenate([np.full(len(group.rates), group.is_wave) for group in groups])

    def __len__(self) -> int:
        return len(self.rates)

    def _group(self, terms: list[Term]) -> _ModeGroup:
        """A term has the kernel `t^(−a) / Γ(1 − a)`, where a is its order, less 1 for a wave."""
        _, order, tempering = terms[0]
        is_wave = order > 1
        powers = [(c * special.rgamma(1 + is_wave - a), a - is_wave) for c, a, _ in terms]
        slowest = 1 / self._final_time + tempering / 8  # Tempering keeps z + rate at least that far from 0.
        fastest = _FASTEST_RATE / self.shortest_step
        spacing = np.pi**2 / np.log(4 / self._accuracy)
        rates, weights = power_kernel_modes(powers, slowest, fastest, spacing, tempering)
        return _ModeGroup(rates, weights, is_wave)

    def step(self, scheme: Radau, length: float) -> StepMap:
        """A wave's mode is stored as `y − u′`, so that u′ needs no vector of its own."""
        slopes = scheme.derivative / length
        # The axes are the mode and two stages.
        resolvents = np.linalg.inv(np.eye(scheme.stages) + length * self.rates[:, None, None] * scheme.matrix)
        carried = resolvents.sum(axis=2)
        resolvents[self.is_wave] = resolvents[self.is_wave] @ slopes
        return StepMap(
            local=self._instant * slopes + np.tensordot(self.weights, resolvents, 1),
            shifts=self.derivative.symbol(scheme.eigenvalues / length),
            read=carried.T * self.weights,
            decay=carried[:, -1],
            inject=resolvents[:, -1] - np.outer(self.is_wave, slopes[-1]),
        )

    def extended(self, shortest_step: float) -> tuple["Relaxations", Array]:
        """The sum for shorter steps, and the matrix that gives its modes from those of this one.

        A fast mode follows the solution, as `y = u′/rate − u″/rate² + …`. So the new ones are interpolated.
        """
        finer = Relaxations(self.derivative, self._final_time, self._accuracy, shortest_step)
        blocks = []
        for old, new in zip(self._groups, finer._groups, strict=True):
            same = len(old.rates) - FAST_MODES
            known = old.rates[same:]
            wanted = new.rates[same:]
            weights = lagrange_basis(1 / known, 1 / wanted)
            blocks += [np.eye(same), weights if old.is_wave else weights * known / wanted[:, None]]
        return finer, linalg.block_diag(*blocks, np.eye(len(self.derivative.stores)))
