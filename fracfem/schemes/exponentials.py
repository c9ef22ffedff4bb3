"""Fitting a slowly decaying function by a short sum of exponentials."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fracfem.checks import Array

LIMIT = 1e-10


class CompressionError(ValueError):
    """No short sum of exponentials reproduces the weights."""

    def __init__(self, error: float) -> None:
        super().__init__(f"The history cannot be compressed (relative error {error}). Use history='full'.")


def exponentials(rates: NDArray, t: Array) -> Array:
    """`exp(−rate t)` in columns. The complex rates come last: their real parts, then their imaginary ones."""
    paired = rates.imag != 0
    waves = np.exp(-np.outer(t, rates[paired]))
    return np.hstack([np.exp(-np.outer(t, rates[~paired].real)), waves.real, waves.imag])


def fit_amplitudes(rates: NDArray, t: Array, values: Array, scale: Array) -> tuple[Array, float]:
    """The amplitudes of `exponentials(rates, t)` by least squares, and the largest error over `scale`."""
    matrix, target = exponentials(rates, t) / scale[:, None], values / scale
    if len(rates) == 0:
        return np.zeros(0), float(np.abs(target).max())
    norms = np.abs(matrix).max(axis=0)
    solution = linalg.lstsq(matrix / norms, target, cond=2e-16, lapack_driver="gelsy")[0] / norms
    return solution, float(np.abs(matrix @ solution - target).max())


def select_rates(
    candidates: NDArray, sizes: Array, t: Array, values: Array, scale: Array, aim: float
) -> NDArray:
    """The fewest candidates that reproduce `values`. `sizes` is a rough guess of their amplitudes.

    A pivoted QR factorisation ranks the candidates, and the shortest adequate head of that ranking is kept.
    """
    matrix = np.exp(-np.outer(t, candidates)) * sizes / scale[:, None]
    triangle, ranking = linalg.qr(matrix, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))

    def head(count: int) -> NDArray:
        return candidates[np.sort(ranking[:count])]

    def error(count: int) -> float:
        return fit_amplitudes(head(count), t, values, scale)[1]

    low, high = -1, int(np.count_nonzero(pivots > 1e-15 * pivots[0]))
    aim = max(aim, 3 * error(high))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error(middle) <= aim else (middle, high)
    return head(high)
