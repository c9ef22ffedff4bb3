"""The Laplace transform of a signal over cells of its past, however many panels they hold."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.laplace.contour import hyperbola
from fracfem.laplace.quadrature import gauss
from fracfem.laplace.signals import Signal

# On a cell that is its own width away, the Legendre series of a kernel that does not oscillate falls like
# (3 + √8)^(−m), which is 1e-17 at this m.
_KERNEL_TERMS = 22


def cell_transforms(signal: Signal, starts: Array, width: float, angle: float) -> NDArray:
    """`∫ exp(z (end − τ)) g(τ) dτ` over each cell, by (cell, node), with 4 · width as the unit of time.

    It is exact only within a sum over the contour, where exp(z lag) stands for a smooth kernel.
    """
    z, _ = hyperbola(angle)
    parts = int(np.ceil(np.pi / 2 / angle))  # A narrow contour serves a kernel that oscillates.
    offsets = np.arange(parts) * width / parts
    masses = _point_masses(signal, np.repeat(starts, parts), np.tile(offsets, len(starts)), width / parts)
    masses = masses.reshape(len(starts), parts, _KERNEL_TERMS) / (4 * parts)
    within_part = np.exp(np.outer(1 - gauss(_KERNEL_TERMS)[0], z / (4 * parts)))  # (point, node)
    across_part = np.exp(z / (4 * parts))
    transforms = np.zeros((len(starts), len(z)), complex)
    for part in range(parts):
        transforms = across_part * transforms + masses[:, part] @ within_part
    return transforms


def _point_masses(signal: Signal, starts: Array, offsets: Array, width: float) -> Array:
    """Masses at the Gauss points of each cell that have the signal's moments there (theory, eq. 2.10).

    A cell begins at `start + offset`. The two stay apart, so that a cell a few floats wide keeps its digits.
    The masses are by (cell, point), with `width` as the unit of time.
    """
    first = signal.panel(starts + offsets - np.spacing(starts + offsets))
    last = signal.panel(np.nextafter(starts + offsets + width, np.inf))
    counts = last - first + 1
    # A piece is what one panel and one cell have in common. On it the integrand is a polynomial.
    cells = np.repeat(np.arange(len(starts)), counts)
    panels = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    panel_starts = signal.edges[panels] - starts[cells] - offsets[cells]
    panel_ends = signal.edges[panels + 1] - starts[cells] - offsets[cells]
    low = np.clip(panel_starts, 0, width)[:, None]
    high = np.clip(panel_ends, 0, width)[:, None]

    nodes, weights = gauss((_KERNEL_TERMS + signal.degree + 1) // 2)
    points = low + (high - low) * nodes  # (piece, point)
    fractions = (points - panel_starts[:, None]) / np.diff(signal.edges)[panels, None]
    masses = signal.on_panels(panels, fractions) * weights * (high - low) / width
    polynomials = legendre.legvander(2 * points / width - 1, _KERNEL_TERMS - 1)  # (piece, point, degree)
    moments = np.zeros((len(starts), _KERNEL_TERMS))
    np.add.at(moments, cells, np.einsum("pq,pqm->pm", masses, polynomials))

    nodes, weights = gauss(_KERNEL_TERMS)
    series = moments * (2 * np.arange(_KERNEL_TERMS) + 1)
    return series @ legendre.legvander(2 * nodes - 1, _KERNEL_TERMS - 1).T * weights
