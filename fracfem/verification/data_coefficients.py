"""The coefficients `⟨datum, φ_k⟩` of initial data and sources."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import special

from fracfem.assembly.fields import call, require_finite
from fracfem.checks import Array
from fracfem.laplace.quadrature import gauss
from fracfem.model.data import Piece
from fracfem.model.measures import CurveDelta, PointDelta
from fracfem.verification.legendre_panels import TERMS, legendre_series
from fracfem.verification.modes import BoxModes

_MOST_PANELS = {1: 2**14, 2: 256, 3: 32}


def codimension(pieces: Sequence[Piece], dim: int) -> int:
    """That of the thinnest measure among the pieces. They then lie in H^(−s) for any s above half of it."""
    kinds = [piece.value for piece in pieces if piece.is_measure]
    return max(
        (dim if isinstance(k, PointDelta) else dim - 1 if isinstance(k, CurveDelta) else 1 for k in kinds),
        default=0,
    )


def coefficients(pieces: Sequence[Piece], modes: BoxModes) -> tuple[Array, Array | None]:
    """The coefficients of the sum, and an estimate of their error if a jump was not resolved to rounding."""
    total = np.zeros(modes.shape)
    doubt = None
    for piece in pieces:
        value = piece.value
        if piece.is_constant:
            total += value * reduce(np.multiply.outer, [_of_legendre(np.ones((1, 1)), modes)] * modes.dim)
        elif isinstance(value, PointDelta):
            total += modes.of_masses(np.array([value.point]), np.array([value.weight]))
        elif isinstance(value, CurveDelta):
            total += _of_curve(piece, modes)
        else:
            panels = min(2 ** int(np.log2(modes.last / 4)), _MOST_PANELS[modes.dim])
            series, change = legendre_series(lambda x, p=piece: _values(p, x), modes.dim, panels)  # type: ignore[misc]
            total += _of_legendre(series, modes)
            if change is not None:
                doubt = np.abs(_of_legendre(change, modes)) + (0 if doubt is None else doubt)
    return total, doubt


def _values(piece: Piece, x: Array) -> Array:
    return require_finite(piece, call(piece, x, None), x, None)


def _of_legendre(series: Array, modes: BoxModes) -> Array:
    """Exact, by `∫₀¹ P_a(2ξ − 1) exp(iθξ) dξ = i^a exp(iθ/2) j_a(θ/2)`."""
    panels = series.shape[0]
    terms = np.arange(min(series.shape[1], TERMS))
    half = modes.frequencies[:, None] / (2 * panels)
    moments = 1j**terms * np.exp(1j * half) * special.spherical_jn(terms, half) / panels
    for _ in range(series.ndim // 2):
        series = modes.of_cells(moments, series)
    return series


def _of_curve(piece: Piece, modes: BoxModes) -> Array:
    curve: CurveDelta = piece.value
    corners = np.array([*curve.points, *curve.points[: int(curve.closed)]])
    corners = np.pad(corners, [(0, 0), (0, 3 - corners.shape[1])])
    nodes, weights = gauss(32)
    points = []
    masses = []
    for start, end in pairwise(corners):
        # 32 Gauss points integrate a phase that grows by 60 to rounding.
        count = int(modes.frequencies[-1] * np.abs(end - start).sum() / 60) + 1
        points.append(start + np.outer((np.arange(count)[:, None] + nodes) / count, end - start))
        masses.append(np.tile(weights, count) * np.linalg.norm(end - start) / count)
    x = np.vstack(points)
    density = _values(replace(piece, value=curve.weight), x) if callable(curve.weight) else curve.weight
    return modes.of_masses(x, density * np.concatenate(masses))
