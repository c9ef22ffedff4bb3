"""Fitting a slowly decaying function by a short sum of exponentials."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fracfem.checks import Array

# A compressed history is refused if its weights have a larger relative error, which could show in a result.
ERROR_LIMIT = 1e-10
# A mode with a faster rate than this is gone after one step, to 1e-13, so it fits nothing but noise.
_FASTEST_RATE = 30
# Pivots below this fraction of the first are rounding.
_DEPENDENT = 1e-15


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
    matrix = exponentials(rates, t) / scale[:, None]
    target = values / scale
    if len(rates) == 0:
        return np.zeros(0), float(np.abs(target).max())
    norms = np.abs(matrix).max(axis=0)
    # Exponentials are nearly dependent, and any cut-off above rounding would cost digits of the fit.
    solution = linalg.lstsq(matrix / norms, target, cond=2e-16, lapack_driver="gelsy")[0] / norms
    return solution, float(np.abs(matrix @ solution - target).max())


def select_rates(
    candidates: NDArray, sizes: Array, t: Array, values: Array, scale: Array, tolerance: float
) -> NDArray:
    """As few rates as reproduce `values` to `tolerance`. `sizes` guesses the candidates' amplitudes.

    A pivoted QR factorisation ranks the candidates, and the shortest adequate head of that ranking would do.
    Balanced truncation moves the rates, which nearly always saves a third of them.
    """
    matrix = np.exp(-np.outer(t, candidates)) * sizes / scale[:, None]  # (sample, candidate)
    triangle, ranking = linalg.qr(matrix, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    independent = np.count_nonzero(pivots > _DEPENDENT * pivots[0])
    heads = [candidates[np.sort(ranking[:count])] for count in range(independent + 1)]
    amplitudes, error = fit_amplitudes(heads[-1], t, values, scale)
    tolerance = max(tolerance, 3 * error)  # Fewer rates cannot beat all of them, so they need a margin.

    def is_adequate(rates: NDArray) -> bool:
        # A mode may grow, but by no more than e over the run.
        is_bounded = ((-1 / t[-1] < rates.real) & (rates.real < _FASTEST_RATE)).all()
        return is_bounded and fit_amplitudes(rates, t, values, scale)[1] <= tolerance

    head = heads[bisect_left(heads[:-1], True, key=is_adequate)]
    for rates in _truncations(heads[-1], amplitudes, t, scale, tolerance):
        if len(rates) >= len(head):
            break
        if is_adequate(rates):
            return rates
    return head


def _truncations(
    rates: NDArray, amplitudes: Array, t: Array, scale: Array, tolerance: float
) -> Iterator[NDArray]:
    """The rates of ever longer balanced truncations of `c(t) = Σ amplitude · exp(−rate t)`.

    They are the eigenvalues of the pencil `−c′(s + t), c(s + t)` on the leading eigenvectors of its second
    matrix (theory, eq. 4.13).
    """
    # Write each oscillating mode as two conjugate exponentials.
    paired = rates[rates.imag != 0]
    plain, cosine, sine = np.split(amplitudes, [len(rates) - len(paired), len(rates)])
    rates = np.r_[rates, paired.conj()]
    amplitudes = np.r_[plain, (cosine - 1j * sine) / 2, (cosine + 1j * sine) / 2]

    # The weights make errors relative to `scale`, and count each decade of t alike from about 8 steps on.
    weights = np.sqrt(np.gradient(t) / (t + 8) / scale)
    samples = np.exp(-np.outer(t / 2, rates)) * weights[:, None]  # V, by (sample, rate).
    # A real orthonormal basis of V's range makes the pencil as small as the number of rates.
    basis = linalg.qr(np.hstack([samples.real, samples.imag]), mode="economic")[0]
    samples = basis.T @ samples

    vectors, sizes, _ = linalg.svd(((samples * amplitudes) @ samples.T).real)
    count = min(int(np.count_nonzero(sizes)), len(rates))
    balanced = samples.T @ vectors[:, :count] / np.sqrt(sizes[:count])  # (rate, eigenvector)
    slopes = ((balanced.T * (amplitudes * rates)) @ balanced).real
    sums = ((balanced.T * amplitudes) @ balanced).real
    # A truncation errs by about the first size that it drops, so much shorter ones need no trial.
    for size in range(np.count_nonzero(sizes > 10 * tolerance), count):
        roots = linalg.eigvals(slopes[:size, :size], sums[:size, :size])
        yield np.r_[np.sort(roots[roots.imag == 0]), roots[roots.imag > 0]]
