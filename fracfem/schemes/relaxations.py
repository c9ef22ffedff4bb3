"""A derivative as a sum of relaxations, which turns its memory into ordinary differential equations.

    φ(z) = z (instant + Σ_k weight_k / (z + rate_k))                                      (theory, eq. 5.1)

Each term is a mode `y′ = u′ − rate · y`. In a term of an order above 1, u′ − u₁ takes the place of u.
"""

from collections import defaultdict
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, linalg

from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative, Term
from fracfem.laplace.quadrature import gauss_rule_of
from fracfem.schemes.radau import Radau

# A step of length τ asks for φ(z) up to |z| = 15/τ. Rates above this multiple of 1/τ are so much faster that
# a Gauss rule of 4 points in 1/rate sums them all to rounding.
_FAST = 300.0
_FAST_MODES = 4
# Likewise 5 points sum the rates below 1/T, which hardly decay within the run.
_SLOW_MODES = 5
# Rates that lie e^40 beyond either end count as 0 or as infinite.
_TAIL = 40.0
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


class _Bank(NamedTuple):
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
        groups = defaultdict(list)
        for term in derivative.powers:
            if term.order != 1:
                groups[term.tempering, term.order > 1].append(term)
        self._instant = sum(term.coefficient for term in derivative.powers if term.order == 1)
        self._banks = [self._bank(terms) for terms in groups.values()]
        stores = derivative.stores
        banks = [
            *self._banks,
            _Bank(np.array([s.rate for s in stores]), np.array([s.weight for s in stores]), False),
        ]
        self.rates = np.concatenate([bank.rates for bank in banks])
        self.weights = np.concatenate([bank.weights for bank in banks])
        self.is_wave = np.concatenate([np.full(len(bank.rates), bank.is_wave) for bank in banks])

    def __len__(self) -> int:
        return len(self.rates)

    def _bank(self, terms: list[Term]) -> _Bank:
        """The trapezoidal rule in log x for theory, eq. 5.2, where `rate = tempering + x`."""
        tempering = terms[0].tempering
        is_wave = terms[0].order > 1
        orders = np.array([term.order - is_wave for term in terms])
        spacing = np.pi**2 / np.log(4 / self._accuracy)  # The rule's error is 4 exp(−π²/spacing).
        factors = spacing * np.array([term.coefficient for term in terms]) * np.sin(np.pi * orders) / np.pi
        slowest = 1 / self._final_time + tempering / 8  # Tempering keeps z + rate at least that far from 0.
        count = max(int(np.ceil(np.log(_FAST / (self.shortest_step * slowest)) / spacing)), 1)
        tail = int(_TAIL / spacing)
        x = slowest * np.exp(spacing * np.arange(-tail, count + tail))
        rates = tempering + x
        by_term = factors * x[:, None] ** orders * (x / rates)[:, None]  # Axes: node, term.
        # The outermost nodes take the sums of the geometric series beyond them.
        by_term[0] /= -np.expm1(-spacing * orders)
        by_term[-1] /= -np.expm1(-spacing * (1 - orders))
        weights = by_term.sum(axis=1)

        slow = slice(tail)
        middle = slice(tail, -tail)
        fast = slice(-tail, None)
        slow_x, slow_weights = gauss_rule_of(x[slow], weights[slow], _SLOW_MODES)
        lifetimes, shares = gauss_rule_of(1 / rates[fast], weights[fast] / rates[fast], _FAST_MODES)
        return _Bank(
            np.r_[tempering + slow_x, rates[middle], 1 / lifetimes],
            np.r_[slow_weights, weights[middle], shares / lifetimes],
            is_wave,
        )

    def step(self, scheme: Radau, length: float) -> StepMap:
        """A wave's mode is stored as `y − u′`, so that u′ needs no vector of its own."""
        slopes = scheme.derivative / length
        # Axes: mode, stage, stage.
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
        for old, new in zip(self._banks, finer._banks, strict=True):
            same = len(old.rates) - _FAST_MODES
            known = old.rates[same:]
            wanted = new.rates[same:]
            unit = known.min()
            weights = interpolate.KroghInterpolator(unit / known, np.eye(_FAST_MODES))(unit / wanted)
            blocks += [np.eye(same), weights if old.is_wave else weights * known / wanted[:, None]]
        return finer, linalg.block_diag(*blocks, np.eye(len(self.derivative.stores)))
