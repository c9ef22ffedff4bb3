"""What the degrees beyond the highest that was solved would still change (theory, eq. 7.2 and 7.7)."""

from collections.abc import Sequence

import numpy as np

from fracfem.checks import Array

# The last change, times this, stands for all later ones. That is exact if each is 2/3 of the one before.
LEAST_TAIL = 2.0
# At a singularity the error is about a power of p plus this shift.
_SHIFT = 0.5
# The exponents that are told apart. A smaller one than the first cannot be measured from three degrees.
_EXPONENTS = np.geomspace(0.05, 8, 40)
# A measured exponent is uncertain, so its tail is taken this many times.
_MARGIN = 1.3
# A ratio that is this many times that of the least exponent comes from a change that was small by chance.
_MOST_RATIO = 1.5


def measured_exponents(degrees: Sequence[int], ratios: Array) -> Array:
    """The s for which an error of `C (p + 1/2)^−s` gives these ratios of the last change to the one before.

    A ratio is negative if the changes have opposite directions. s is infinite if they fall faster than
    `LEAST_TAIL` supposes, and if they alternate or grow, which fits no such law.
    """
    first, second, third = np.add(degrees, _SHIFT)[:, None] ** -_EXPONENTS
    of_exponents = ((second - third) / (first - second))[::-1]
    exponents = np.interp(ratios, of_exponents, _EXPONENTS[::-1])
    is_slow = (tail_factors(degrees, exponents) > LEAST_TAIL) & (ratios < _MOST_RATIO * of_exponents[-1])
    return np.where(is_slow, exponents, np.inf)


def tail_factors(degrees: Sequence[int], exponents: Array) -> Array:
    """The sum of all later changes over the last one."""
    gain = (degrees[-1] + _SHIFT) / (degrees[-2] + _SHIFT)
    return np.maximum(_MARGIN / (gain**exponents - 1), LEAST_TAIL)
