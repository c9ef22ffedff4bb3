"""A sum of powers of t as a sum of exponentials, from `t^(−a) = ∫ exp(−x t) x^(a−1) dx / Γ(a)`."""

import numpy as np
from scipy import special

from fracfem.checks import Array
from fracfem.laplace.quadrature import gauss_rule_of

# The rates below 1/T hardly decay within the run, so a Gauss rule of 5 points sums them all to rounding.
_SLOW_MODES = 5
# A Gauss rule of 4 points in 1/rate sums all the rates beyond the fastest one that a step resolves.
FAST_MODES = 4
# Rates that lie e^40 beyond either end count as 0 or as infinite.
_TAIL = 40.0


def power_kernel_modes(
    powers: list[tuple[float, float]], slowest: float, fastest: float, spacing: float, tempering: float = 0.0
) -> tuple[Array, Array]:
    """Rates and weights with `Σ weight · exp(−rate t) ≈ Σ c t^(−a)`, for the pairs (c, a) with 0 < a < 1.

    It is the trapezoidal rule of this `spacing` in log x, which errs by about `4 exp(−π²/spacing)`. The nodes
    below `slowest`, and those above `fastest`, are replaced by their Gauss rule (theory, eq. 4.11). The
    latter gives the last `FAST_MODES`. With tempering, `rate = tempering + x`, and the integrand has the
    factor `x / rate` (theory, eq. 5.2).
    """
    coefficients, orders = np.transpose(powers)
    count = max(int(np.ceil(np.log(fastest / slowest) / spacing)), 1)
    tail = int(_TAIL / spacing)
    x = slowest * np.exp(spacing * np.arange(-tail, count + tail))
    rates = tempering + x
    # The axes are the node and the power.
    by_power = spacing * coefficients * special.rgamma(orders) * x[:, None] ** orders
    # The outermost nodes take the sums of the geometric series beyond them.
    by_power[0] /= -np.expm1(-spacing * orders)
    by_power[-1] /= -np.expm1(-spacing * (1 - orders))
    weights = by_power.sum(axis=1) * (x / rates)

    slow_x, slow_weights = gauss_rule_of(x[:tail], weights[:tail], _SLOW_MODES)
    lifetimes, integrals = gauss_rule_of(1 / rates[-tail:], weights[-tail:] / rates[-tail:], FAST_MODES)
    return (
        np.r_[tempering + slow_x, rates[tail:-tail], 1 / lifetimes],
        np.r_[slow_weights, weights[tail:-tail], integrals / lifetimes],
    )
