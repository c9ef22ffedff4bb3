"""The times at which a norm samples the error, and their weights."""

import numpy as np

from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative
from fracfem.laplace.quadrature import gauss
from fracfem.schemes.method import Method, Stepper
from fracfem.schemes.petrov_galerkin import PetrovGalerkin
from fracfem.schemes.spectral import SpectralGalerkin

NORMS_OVER_TIME = ("L2(QT)", "max")


def sample_times(method: Method | None, derivative: Derivative, end: float, norm: str) -> tuple[Array, Array]:
    """Increasing times that finish at `end`, and their weights in an integral over (0, end)."""
    if norm not in NORMS_OVER_TIME:
        return np.array([end]), np.ones(1)
    if not isinstance(method, Stepper):
        # The error is smooth but for t = 0, so the panels shrink geometrically towards it.
        count = 4 + (method.functions // 2 if isinstance(method, SpectralGalerkin) else 0)
        times, weights = _composite_rule(end * np.r_[0, 4.0 ** np.arange(-12, 0), 0.5, 1], *gauss(count))
        return np.r_[times, end], np.r_[weights, 0]
    grid = method.nodes(derivative, end)
    grid = np.r_[grid[grid < end * (1 - 1e-12)], end]
    if norm == "max" or not isinstance(method, PetrovGalerkin):
        return grid[1:], np.diff(grid)
    # This solution is a function of time that starts each step like (t − t_n)^α, so the nodes crowd there.
    nodes, weights = gauss(5)
    first_times, first_weights = _composite_rule(grid[1] * np.r_[0, 4.0 ** np.arange(-8, 1)], nodes, weights)
    later_times, later_weights = _composite_rule(grid[1:], nodes**2, 2 * nodes * weights)
    return np.r_[first_times, later_times, end], np.r_[first_weights, later_weights, 0]


def _composite_rule(edges: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()
