"""How often to halve each cell, so that few meshes lead to the tolerance (theory, eq. 7.5)."""

import numpy as np

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.refinement import Leaves

# A mesh aims at this share of the allowed error, since rough solutions gain less than is predicted.
_AIM = 0.5
# One round is trusted to cut an error by at most this factor, with at most so many halvings of a cell.
_MOST_GAIN = 100.0
_MOST_HALVINGS = 4
# The cells at point masses may keep this share of the square of the allowed error.
_AT_POINTS = 0.1
# They shrink by at most so many factors of two in a round.
_MOST_LEVELS = 12


def refined(
    leaves: Leaves, blame: Array, degree: int, points: Array, most_cells: float, effort: float
) -> Leaves:
    """`blame` is each cell's share of the square of the error, in units of what is allowed.

    `most_cells` does not count the cells of the grading towards `points`, which goes `effort` of the way.
    """
    dim = leaves.roots.dim
    at_points = leaves.is_near(points)
    counts = _halvings(np.where(at_points, 0, blame), 2 * (degree + 1) / dim, most_cells)
    # At a point mass, the square of the error falls only like h^(4 − dim), whatever the degree.
    excess = np.maximum(blame * at_points * at_points.sum() / _AT_POINTS, 1)
    grading = np.minimum(np.ceil(np.log2(excess) * dim / (4 - dim)), _MOST_LEVELS * dim)
    return leaves.bisected(counts, np.ceil(effort * grading).astype(int), points)


def without_largest_cells(leaves: Leaves) -> Leaves:
    """With the cells of more than half the largest size cut into four or more."""
    sizes = np.linalg.norm(np.ptp(leaves.x[leaves.cells], axis=1), axis=1)
    counts = np.where(sizes > sizes.max() / 2, max(leaves.roots.dim, 2), 0)
    return leaves.bisected(counts, 0 * counts, np.zeros((0, 3)))


def _halvings(blame: Array, rate: float, most_cells: float) -> Indices:
    """The fewest halvings that meet the aim, if each divides a cell's blame by `2^rate`.

    They leave all new cells with about the same blame, which is found by bisection.
    """
    aim = max(_AIM**2, blame.sum() / _MOST_GAIN**2)
    logarithms = np.log2(np.maximum(blame, np.finfo(float).tiny))

    def counts(level: float) -> Indices:
        return np.ceil((logarithms - level) / (rate + 1)).clip(0, _MOST_HALVINGS).astype(int)

    # Below the lower level, a cell would be halved though all of its kind together hold a quarter of the aim.
    low = np.log2(aim / (4 * most_cells))
    high = logarithms.max()
    if blame.sum() <= aim:
        return counts(high)
    for _ in range(16):
        middle = (low + high) / 2
        halvings = counts(middle)
        is_enough = blame @ 2.0 ** (-rate * halvings) <= aim or (2.0**halvings).sum() > most_cells
        low, high = (middle, high) if is_enough else (low, middle)
    return counts(low if (2.0 ** counts(low)).sum() <= most_cells else high)
