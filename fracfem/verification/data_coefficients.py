"""The coefficients `⟨datum, φ_k⟩` of initial data and sources."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np
from scipy import special

from fracfem.assembly.fields import call, require_finite
from fracfem.checks import Array
from fracfem.laplace.quadrature import gauss
from fracfem.model.data import Piece
from fracfem.model.measures import CurveDelta, PointDelta
from fracfem.verification.legendre_panels import legendre_series
from fracfem.verification.modes import BoxModes

# By dimension. The samples of one pass over more panels would take too much time and memory.
_MAX_PANELS = {1: 2**14, 2: 256, 3: 32}
# The Gauss points on each section of a curve.
_CURVE_POINTS = 32
# That rule integrates exp(iθ) to rounding while θ grows by no more than this.
_MAX_PHASE = 60


def codimension(pieces: Sequence[Piece], dim: int) -> int:
    """That of the thinnest measure among the pieces. They then lie in H^(−s) for any s above half of it."""
    measures = [piece.value for piece in pieces if piece.is_measure]
    if any(isinstance(measure, PointDelta) for measure in measures):
        return dim
    return max((dim - 1 if isinstance(measure, CurveDelta) else 1 for measure in measures), default=0)


def coefficients(pieces: Sequence[Piece], modes: BoxModes) -> tuple[Array, Array | float]:
    """The coefficients of the sum, and an estimate of their error, which is 0 if all jumps were resolved."""
    total = np.zeros(modes.shape)
    error: Array | float = 0.0
    for piece in pieces:
        value = piece.value
        if piece.is_constant:
            total += value * reduce(np.multiply.outer, [_of_legendre(np.ones((1, 1)), modes)] * modes.dim)
        elif isinstance(value, PointDelta):
            total += modes.of_masses(np.array([value.point]), np.array([value.weight]))
        elif isinstance(value, CurveDelta):
            total += _of_curve(piece, modes)
        else:
            panels = min(2 ** int(np.log2(modes.last / 4)), _MAX_PANELS[modes.dim])
            series, change = legendre_series(partial(_values, piece), modes.dim, panels)
            total += _of_legendre(series, modes)
            if change is not None:
                error += np.abs(_of_legendre(change, modes))
    return total, error


def _values(piece: Piece, x: Array) -> Array:
    return require_finite(piece, call(piece, x, None), x, None)


def _of_legendre(series: Array, modes: BoxModes) -> Array:
    """The coefficients of a Legendre series, by `∫₀¹ P_a(2ξ − 1) exp(iθξ) dξ = i^a exp(iθ/2) j_a(θ/2)`."""
    panels = series.shape[0]
    terms = np.arange(series.shape[1])
    half_angles = modes.frequencies[:, None] / (2 * panels)
    moments = 1j**terms * np.exp(1j * half_angles) * special.spherical_jn(terms, half_angles) / panels
    for _ in range(series.ndim // 2):
        series = modes.of_cells(moments, series)
    return series


def _of_curve(piece: Piece, modes: BoxModes) -> Array:
    curve: CurveDelta = piece.value
    corners = np.array([*curve.points, curve.points[0]] if curve.closed else curve.points)
    corners = np.pad(corners, [(0, 0), (0, 3 - corners.shape[1])])
    nodes, weights = gauss(_CURVE_POINTS)
    points = []
    masses = []
    for start, end in pairwise(corners):
        count = int(modes.frequencies[-1] * np.abs(end - start).sum() / _MAX_PHASE) + 1
        points.append(start + np.outer((np.arange(count)[:, None] + nodes) / count, end - start))
        masses.append(np.tile(weights, count) * np.linalg.norm(end - start) / count)
    x = np.vstack(points)
    density = _values(replace(piece, value=curve.weight), x) if callable(curve.weight) else curve.weight
    return modes.of_masses(x, density * np.concatenate(masses))
