"""How often to halve each cell, so that few meshes lead to the tolerance (theory, eq. 7.5)."""

import numpy as np

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.refinement import Leaves

# A mesh aims at this fraction of the allowed error, since rough solutions gain less than is predicted.
_AIM = 0.5
# The prediction is trusted to cut the error by at most this factor from one mesh to the next.
_MOST_GAIN = 100.0
# A cell is halved at most this often at once, since the error may lie in a small part of it.
_MOST_HALVINGS = 4
# The cells at point masses may keep this fraction of the square of the allowed error. Grading them is cheap.
_AT_POINTS = 0.1
# They shrink by at most this many factors of two at once, which bounds the cost of a wrong indicator.
_MOST_LEVELS = 12
# The level of the indicators is found by this many bisections, to far less than one halving changes it.
_BISECTIONS = 16


def refined(
    leaves: Leaves, indicators: Array, degree: int, points: Array, most_cells: float, fraction: float
) -> Leaves:
    """`indicators` holds each cell's part of the square of the error, in units of what is allowed.

    `most_cells` does not count the cells of the grading towards `points`, of which a `fraction` is done.
    """
    dim = leaves.roots.dim
    at_points = leaves.is_near(points)
    counts = _halvings(np.where(at_points, 0, indicators), 2 * (degree + 1) / dim, most_cells)
    # At a point mass, the square of the error falls only like h^(4 − dim), whatever the degree.
    excess = np.maximum(indicators * at_points * at_points.sum() / _AT_POINTS, 1)
    grading = np.minimum(np.ceil(np.log2(excess) * dim / (4 - dim)), _MOST_LEVELS * dim)
    return leaves.bisected(counts, np.ceil(fraction * grading).astype(int), points)


def without_largest_cells(leaves: Leaves) -> Leaves:
    """With the cells of more than half the largest size cut into four or more."""
    sizes = np.linalg.norm(np.ptp(leaves.x[leaves.cells], axis=1), axis=1)
    counts = np.where(sizes > sizes.max() / 2, max(leaves.roots.dim, 2), 0)
    return leaves.bisected(counts, 0 * counts, np.zeros((0, 3)))


def _halvings(indicators: Array, rate: float, most_cells: float) -> Indices:
    """The fewest halvings that meet the aim, if each divides a cell's indicator by `2^rate`.

    They leave all new cells with about the same indicator, which is found by bisection.
    """
    aim = max(_AIM**2, indicators.sum() / _MOST_GAIN**2)
    logarithms = np.log2(np.maximum(indicators, np.finfo(float).tiny))

    def counts(level: float) -> Indices:
        return np.ceil((logarithms - level) / (rate + 1)).clip(0, _MOST_HALVINGS).astype(int)

    # All cells below the lower level together hold at most a quarter of the target, and need no halving.
    low = np.log2(aim / (4 * most_cells))
    high = logarithms.max()
    if indicators.sum() <= aim:
        return counts(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        halvings = counts(middle)
        is_enough = indicators @ 2.0 ** (-rate * halvings) <= aim or (2.0**halvings).sum() > most_cells
        if is_enough:
            low = middle
        else:
            high = middle
    return counts(low if (2.0 ** counts(low)).sum() <= most_cells else high)
