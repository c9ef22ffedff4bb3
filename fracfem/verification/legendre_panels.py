"""A function that may jump, as Legendre series on equal panels of (0, 1)^d.

This shares no quadrature with the finite element loads, so that each can check the other.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.geometry.cells import chunks
from fracfem.laplace.quadrature import gauss

# Legendre polynomials in each direction. With these, a smooth function needs no halving of a panel.
_TERMS = 8
# Halving stops once a level would take more samples of the function than this, which bounds its time.
_MAX_SAMPLES = 2**22
# Where a box is cut, by axis. With equal cuts a diagonal jump would meet all boxes alike, and errors add up.
_CUTS = (0.5, 0.47, 0.52)
_NODES, _WEIGHTS = gauss(_TERMS)
# A jump can hide between the last Gauss point and the end of a box, so the ends are sampled too.
_POINTS = np.r_[_NODES, 1e-9, 1 - 1e-9]
# Maps the samples to the error, at both ends, of the polynomial through the Gauss points.
_END_RESIDUALS = np.c_[
    legvander(2 * _POINTS[_TERMS:] - 1, _TERMS - 1) @ np.linalg.inv(legvander(2 * _NODES - 1, _TERMS - 1)),
    -np.eye(2),
]


def legendre_series(function: Callable[[Array], Array], dim: int, panels: int) -> tuple[Array, Array | None]:
    """The L² projection, with axes (panel, term) for each direction, and its last change if unresolved.

    A box in which the function is rough is halved across the jump, until it is negligible or there are too
    many. `function` takes points of shape (n, 3).
    """
    panel = np.arange(panels**dim)  # For each box, the panel that it lies in.
    corners = np.stack(np.unravel_index(panel, (panels,) * dim), axis=1)
    low = np.zeros(corners.shape)  # Corners and widths of boxes are relative to their panel.
    width = np.ones(corners.shape)
    series = np.zeros((len(panel), *(_TERMS,) * dim))
    scale = 0.0
    samples_per_box = len(_POINTS) ** dim
    previous = np.zeros_like(series)  # What the last level's rough boxes gave before they were halved.
    for level in range(60 * dim):
        rough = np.zeros_like(series)
        axes = np.full(len(panel), -1)
        before = series + previous
        for part in chunks(len(panel), 2**19 // samples_per_box):
            values = function(_grid((corners[panel[part]] + low[part]) / panels, width[part] / panels))
            values = values.reshape(-1, *(len(_POINTS),) * dim)
            scale = max(scale, np.abs(values).max())
            axes[part] = _axis_to_halve(values, width[part], 1e-11 * scale)
            moments = _moments(values, low[part], width[part])
            is_rough = axes[part] >= 0
            np.add.at(series, panel[part][~is_rough], moments[~is_rough])
            np.add.at(rough, panel[part][is_rough], moments[is_rough])
        kept = axes >= 0
        panel = panel[kept]
        low = low[kept]
        width = width[kept]
        axes = axes[kept]
        if len(panel) == 0:
            return _by_direction(series, panels), None
        if level and 2 * len(panel) * samples_per_box > _MAX_SAMPLES:
            break
        previous = rough
        step = np.diag(_CUTS[:dim])[axes] * width
        panel = np.tile(panel, 2)
        low = np.vstack([low, low + step])
        width = np.vstack([np.where(step > 0, step, width), width - step])
    series += rough
    return _by_direction(series, panels), _by_direction(series - before, panels)


def _grid(low: Array, width: Array) -> Array:
    """The sample points of all boxes, with shape (n, 3)."""
    count, dim = low.shape
    x = np.zeros((3, count, *(len(_POINTS),) * dim))
    for axis in range(dim):
        shape = [count, *(len(_POINTS) if other == axis else 1 for other in range(dim))]
        x[axis] = (low[:, axis, None] + width[:, axis, None] * _POINTS).reshape(shape)
    return x.reshape(3, -1).T


def _axis_to_halve(values: Array, width: Array, tolerance: float) -> NDArray:
    """The direction in which each box is worst resolved, or −1 if it is resolved in all."""
    residuals = [
        np.abs(np.tensordot(values, _END_RESIDUALS, axes=(axis, 1))).reshape(len(values), -1).max(axis=1)
        for axis in range(1, values.ndim)
    ]
    errors = np.transpose(residuals) * width
    return np.where(errors.max(axis=1) > tolerance, errors.argmax(axis=1), -1)


def _moments(values: Array, low: Array, width: Array) -> Array:
    """What each box adds to the Legendre coefficients of its panel."""
    count, dim = low.shape
    moments = values[(slice(None), *(slice(_TERMS),) * dim)]
    for axis in range(dim):
        table = legvander(2 * (low[:, axis, None] + width[:, axis, None] * _NODES) - 1, _TERMS - 1)
        table *= (width[:, axis, None] * _WEIGHTS)[..., None] * (2 * np.arange(_TERMS) + 1)
        moments = moments.reshape(count, _TERMS, -1).transpose(0, 2, 1) @ table
    return moments.reshape(count, *(_TERMS,) * dim)


def _by_direction(series: Array, panels: int) -> Array:
    """From the axes (panel, term, term, …) to (panel, term) for each direction."""
    dim = series.ndim - 1
    order = [index for axis in range(dim) for index in (axis, dim + axis)]
    return series.reshape((panels,) * dim + (_TERMS,) * dim).transpose(order)
