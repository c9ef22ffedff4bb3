"""The Radau IIA methods, of order 2s − 1 with s stages."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from fracfem.checks import Array


@dataclass(frozen=True, eq=False)
class Radau:
    """The Butcher `matrix` A at the `nodes`, the last of which is 1, on a step of length 1.

    Its inverse, `derivative`, maps the increments `U_j − u_n` to the slopes of the polynomial through them.
    It equals `Re(from_modes · diag(eigenvalues) · to_modes)`, with one eigenvalue of each conjugate pair.
    If u `may_jump` at the start of a step, the stages hold, but their polynomial must leave u_n out.
    """

    nodes: Array
    matrix: Array
    derivative: Array
    eigenvalues: NDArray
    to_modes: NDArray
    from_modes: NDArray
    may_jump: bool = False

    @classmethod
    def of(cls, nodes: Array, matrix: Array, may_jump: bool = False) -> "Radau":
        """Any tableau of this shape can use the solver of the stages."""
        derivative = np.linalg.inv(matrix)
        eigenvalues, vectors = np.linalg.eig(derivative + 0j)
        is_real = np.abs(eigenvalues.imag) < 1e-6 * np.abs(eigenvalues)
        kept = is_real | (eigenvalues.imag > 0)
        from_modes = vectors * np.where(is_real, 1, 2)
        to_modes = np.linalg.inv(vectors)[kept]
        return cls(nodes, matrix, derivative, eigenvalues[kept], to_modes, from_modes[:, kept], may_jump)

    @property
    def stages(self) -> int:
        return len(self.nodes)

    def polynomial(self, fractions: ArrayLike) -> Array:
        """The weights of the increments in `u − u_n` at these fractions of the step, one row for each."""
        if self.may_jump:
            return self.through_stages(fractions)
        return lagrange_basis(np.r_[0, self.nodes], fractions)[:, 1:]

    def through_stages(self, fractions: ArrayLike) -> Array:
        """The same for the polynomial of one degree less, through values at the nodes alone."""
        return lagrange_basis(self.nodes, fractions)


def lagrange_basis(nodes: Array, points: ArrayLike) -> Array:
    """The Lagrange polynomials of the nodes, with a row for each point."""
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1, nodes[:, None] - nodes)
    return np.where(own, 1, (np.reshape(points, (-1, 1, 1)) - nodes) / gaps).prod(axis=2)


@cache
def radau(stages: int, may_jump: bool = False) -> Radau:
    """The nodes are the roots of `P_s − P_{s−1}`, and `A_ij = ∫ ℓ_j` from 0 to the i-th node."""
    roots = legendre.legroots([*[0] * (stages - 1), -1, 1]).real
    nodes = np.r_[(roots[:-1] + 1) / 2, 1.0]
    points, weights = legendre.leggauss(stages)
    matrix = np.array([end / 2 * weights @ lagrange_basis(nodes, end * (points + 1) / 2) for end in nodes])
    return Radau.of(nodes, matrix, may_jump)
