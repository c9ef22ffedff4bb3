"""The space-time spectral Galerkin method: its basis in time and the derivative's matrix in that basis."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from fracfem import checks
from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative, Term
from fracfem.laplace.quadrature import composite_rule
from fracfem.schemes.method import Method


@dataclass(frozen=True)
class SpectralGalerkin(Method):
    """Galerkin in time, with `u − u₀` in the span of `t^γ, t^(2γ), …, t^(functions · γ)`.

    Args:
        functions: The size of the basis in time, at most 64.
        basis: `"polynomial"` has γ = 1, and converges exponentially if u is smooth in time. `"muntz"` has
            γ = α/2. Its even powers hold the usual solutions, which are series in t^α, and its odd ones
            resolve the layers that rough or incompatible data leave at t = 0.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> ff.solve(problem, 1, method=ff.SpectralGalerkin(16)).observe(ff.Integral()).round(3)
        array([0.047])
    """

    functions: int
    basis: Literal["muntz", "polynomial"] = "muntz"

    def __post_init__(self) -> None:
        checks.integer("functions", self.functions, 1, 64)
        checks.choice("basis", self.basis, ("muntz", "polynomial"))


@dataclass(frozen=True)
class TimeBasis:
    """`ψ_k = √((2k + β + 1) γ) · s P_k^(0,β)(2s − 1)` with `s = (t/T)^γ` and `β = 1 + 1/γ`.

    These Jacobi polynomials make the ψ_k orthonormal in the mean over (0, T).
    """

    size: int
    exponent: float
    final_time: float

    def __call__(self, t: Array) -> Array:
        """One row for each time."""
        s = (t[:, None] / self.final_time) ** self.exponent
        k = np.arange(self.size)
        beta = 1 + 1 / self.exponent
        return np.sqrt((2 * k + beta + 1) * self.exponent) * s * special.eval_jacobi(k, 0, beta, 2 * s - 1)

    def quadrature(self, jumps: Array) -> tuple[Array, Array]:
        """Times and weights for the mean over (0, T) of a load times a basis function."""
        edges = self.final_time * np.r_[0, 4.0 ** np.arange(-12, 0), 0.5, 1]
        times, weights = composite_rule(np.union1d(edges, jumps), self.size // 2 + 12)
        return times, weights / self.final_time

    def derivative_matrix(self, derivative: Derivative) -> Array:
        """The mean of `ψ_i φ(∂_t) ψ_j`."""
        terms = tuple(term.scaled(self.final_time**-term.order) for term in derivative.powers)
        return _derivative_matrix(self.size, self.exponent, terms)


@lru_cache(maxsize=8)
def _derivative_matrix(size: int, exponent: float, terms: tuple[Term, ...]) -> Array:
    """Exact for each power of t. The sums over the powers cancel badly, so they run in extended precision."""
    import mpmath  # It is slow to load, and no other method needs it.

    with mpmath.workdps(40 + 4 * size):
        gamma = mpmath.mpf(exponent)
        beta = 1 + 1 / gamma
        powers = [gamma * (m + 1) for m in range(size)]
        expansion = mpmath.zeros(size)
        on_powers = mpmath.zeros(size)
        for k in range(size):
            norm = mpmath.sqrt((2 * k + beta + 1) * gamma)
            for m in range(k + 1):
                binomials = mpmath.binomial(k, m) * mpmath.binomial(k + m + beta, k)
                expansion[k, m] = (-1) ** (k - m) * norm * binomials
        for coefficient, order, _ in terms:
            for j, trial in enumerate(powers):
                factor = coefficient * mpmath.gammaprod([trial + 1], [trial + 1 - order])
                for i, test in enumerate(powers):
                    on_powers[i, j] += factor / (test + trial + 1 - order)
        return np.array((expansion * on_powers * expansion.T).tolist(), dtype=float)
