"""Hyperbolas along which the trapezoidal rule inverts a Laplace transform to rounding."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

# Every error of the contour is held to exp(−37) = 9e-17, which is rounding.
_LOG_ACCURACY = 37.0
# μ, the size of the hyperbola. A larger one needs fewer nodes, but amplifies rounding by up to exp(μ).
_SCALE = 4.0
# The fraction of the strip of analyticity that the spacing relies on. At its very edge F is unbounded.
_STRIP_FRACTION = 0.7
# Angles are rounded down to this many values an octave, so that nearby orders share their weights.
_ANGLES_PER_OCTAVE = 4
# `widest_angle` tries these angles. A contour has about 140 / angle nodes, so narrower ones cost too much.
_TRIAL_ANGLES = np.pi / 2 * 2 ** -np.arange(0, 8.5, 0.5)
NARROWEST_ANGLE = float(_TRIAL_ANGLES[-1])
# `widest_angle` tests this many points of each contour, which puts a few in every e-fold of |z|.
_TRIAL_POINTS = 64


def free_angle(order: float) -> float:
    """How far past the imaginary axis a contour may open (theory, eq. 2.2)."""
    right_angles = 2 / max(order, 1) - 1  # `z^order + λ` has its roots at arg z = π/order.
    octaves = np.floor(_ANGLES_PER_OCTAVE * np.log2(right_angles)) / _ANGLES_PER_OCTAVE
    return np.pi / 2 * 2**octaves


@cache
def hyperbola(angle: float) -> tuple[NDArray, NDArray]:
    """z and w with `L⁻¹[F](t) = Re Σ w exp(z t) F(z)` to rounding for 1/4 ≤ t ≤ 1 (theory, eq. 2.4)."""
    tilt = angle / 2  # Midway between a vertical line and the singularities.
    spacing = 2 * np.pi * _STRIP_FRACTION * tilt / (_LOG_ACCURACY + _SCALE)  # theory, eq. 2.5
    last = _last_parameter(tilt)
    u = np.arange(spacing / 2, last + spacing, spacing)
    z = _SCALE * (1 + np.sin(1j * u - tilt))  # theory, eq. 2.3
    w = _SCALE * spacing / np.pi * np.cos(1j * u - tilt)
    return z, w


def _last_parameter(tilt: NDArray | float) -> NDArray:
    """The u beyond which exp(z/4) is negligible (theory, eq. 2.6)."""
    return np.arccosh((4 * _LOG_ACCURACY / _SCALE + 1) / np.sin(tilt))


def widest_angle(is_singular: Callable[[NDArray], NDArray]) -> float | None:
    """The widest angle whose hyperbola, with the strip that it relies on, meets no singular z."""
    tilts = (1 + _STRIP_FRACTION) * _TRIAL_ANGLES[:, None] / 2
    u = _last_parameter(tilts) * np.linspace(0, 1, _TRIAL_POINTS)  # (angle, point)
    is_clear = ~is_singular(_SCALE * (1 + np.sin(1j * u - tilts))).any(axis=1)
    return float(_TRIAL_ANGLES[is_clear][0]) if is_clear.any() else None
