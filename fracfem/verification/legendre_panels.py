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

TERMS = 8
_SAMPLES_A_LEVEL = 2**22
# Unequal, or a diagonal jump would meet every box in the same way, and their errors would add up.
_CUTS = (0.5, 0.47, 0.52)
_NODES, _WEIGHTS = gauss(TERMS)
# A jump can hide between the last Gauss point and the end of a box, so the ends are sampled too.
_POINTS = np.r_[_NODES, 1e-9, 1 - 1e-9]
_MISFIT = np.c_[
    legvander(2 * _POINTS[TERMS:] - 1, TERMS - 1) @ np.linalg.inv(legvander(2 * _NODES - 1, TERMS - 1)),
    -np.eye(2),
]


def legendre_series(function: Callable[[Array], Array], dim: int, panels: int) -> tuple[Array, Array | None]:
    """The L² projection, with axes (panel, term) for each direction, and its last change if unresolved.

    A box in which the function is rough is halved across the jump, until it is negligible or there are too
    many. `function` takes points of shape (n, 3).
    """
    owner = np.arange(panels**dim)
    corners = np.stack(np.unravel_index(owner, (panels,) * dim), axis=1)
    low = np.zeros(corners.shape)
    width = np.ones(corners.shape)
    series = np.zeros((len(owner), *(TERMS,) * dim))
    scale = 0.0
    size = len(_POINTS) ** dim
    previous = np.zeros_like(series)  # What the last level's rough boxes gave before they were halved.
    for level in range(60 * dim):
        rough = np.zeros_like(series)
        axes = np.full(len(owner), -1)
        before = series + previous
        for part in chunks(len(owner), 2**19 // size):
            values = function(_grid((corners[owner[part]] + low[part]) / panels, width[part] / panels))
            values = values.reshape(-1, *(len(_POINTS),) * dim)
            scale = max(scale, np.abs(values).max())
            axes[part] = _axis_to_halve(values, width[part], 1e-11 * scale)
            moments = _moments(values, low[part], width[part])
            is_rough = axes[part] >= 0
            np.add.at(series, owner[part][~is_rough], moments[~is_rough])
            np.add.at(rough, owner[part][is_rough], moments[is_rough])
        kept = axes >= 0
        owner = owner[kept]
        low = low[kept]
        width = width[kept]
        axes = axes[kept]
        if len(owner) == 0:
            return _by_direction(series, panels), None
        if level and 2 * len(owner) * size > _SAMPLES_A_LEVEL:
            break
        previous = rough
        step = np.diag(_CUTS[:dim])[axes] * width
        widths = np.vstack([np.where(step > 0, step, width), width - step])
        owner = np.tile(owner, 2)
        low = np.vstack([low, low + step])
        width = widths
    series += rough
    return _by_direction(series, panels), _by_direction(series - before, panels)


def _grid(low: Array, width: Array) -> Array:
    count, dim = low.shape
    x = np.zeros((3, count, *(len(_POINTS),) * dim))
    for axis in range(dim):
        shape = [count, *(len(_POINTS) if other == axis else 1 for other in range(dim))]
        x[axis] = (low[:, axis, None] + width[:, axis, None] * _POINTS).reshape(shape)
    return x.reshape(3, -1).T


def _axis_to_halve(values: Array, width: Array, tolerance: float) -> NDArray:
    """The direction in which each box is worst resolved, or −1 if it is resolved in all."""
    misfits = [
        np.abs(np.tensordot(values, _MISFIT, axes=(axis, 1))).reshape(len(values), -1).max(axis=1)
        for axis in range(1, values.ndim)
    ]
    harm = np.transpose(misfits) * width
    return np.where(harm.max(axis=1) > tolerance, harm.argmax(axis=1), -1)


def _moments(values: Array, low: Array, width: Array) -> Array:
    """What each box adds to the Legendre coefficients of its panel."""
    count, dim = low.shape
    moments = values[(slice(None), *(slice(TERMS),) * dim)]
    for axis in range(dim):
        table = legvander(2 * (low[:, axis, None] + width[:, axis, None] * _NODES) - 1, TERMS - 1)
        table *= (width[:, axis, None] * _WEIGHTS)[..., None] * (2 * np.arange(TERMS) + 1)
        moments = moments.reshape(count, TERMS, -1).transpose(0, 2, 1) @ table
    return moments.reshape(count, *(TERMS,) * dim)


def _by_direction(series: Array, panels: int) -> Array:
    dim = series.ndim - 1
    order = [index for axis in range(dim) for index in (axis, dim + axis)]
    return series.reshape((panels,) * dim + (TERMS,) * dim).transpose(order)
