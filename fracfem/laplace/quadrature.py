"""Quadrature in time, for integrands that may be singular at t = 0."""

from functools import cache

import numpy as np
from scipy import linalg, special

from fracfem.checks import Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    return special.roots_sh_legendre(count)


def composite_rule(edges: Array, count: int) -> tuple[Array, Array]:
    """Gauss rules between `edges`. A panel that starts at 0 gets tanh-sinh, which takes t^(−0.9) too."""
    nodes, weights = gauss(count)
    starts = edges[:-1, None]
    widths = np.diff(edges)[:, None]
    t = starts + widths * nodes
    w = widths * weights
    if edges[0] > 0:
        return t.ravel(), w.ravel()
    spacing = 1 / 8
    u = np.arange(-5.25, 3.1, spacing)  # The first node lies at 1e-130 of the panel.
    from_start = special.expit(np.pi * np.sinh(u))
    from_end = special.expit(-np.pi * np.sinh(u))
    first_nodes = edges[1] * from_start
    first_weights = first_nodes * from_end * np.pi * np.cosh(u) * spacing
    return np.r_[first_nodes, t[1:].ravel()], np.r_[first_weights, w[1:].ravel()]


def gauss_rule_of(points: Array, masses: Array, size: int) -> tuple[Array, Array]:
    """The Gauss rule of `size` nodes for a discrete measure, by Lanczos."""
    if len(points) <= size:
        return points, masses
    unit = np.abs(points).max()
    scaled = points / unit
    basis = np.sqrt(masses / masses.sum())[None]
    for _ in range(size - 1):
        vector = scaled * basis[-1]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            vector -= (basis @ vector) @ basis
        basis = np.vstack([basis, vector / linalg.norm(vector)])
    nodes, vectors = linalg.eigh((basis * scaled) @ basis.T)
    return np.clip(unit * nodes, points.min(), points.max()), masses.sum() * vectors[0] ** 2
