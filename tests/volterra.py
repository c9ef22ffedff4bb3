"""A reference that shares nothing with fracfem: linear elements on (0, 1), and the integral form in time.

`u = u₀ + t u₁ + I^α F` with `M F = b(t) + R(u) − K(t) u`. F is a polynomial on each of many short intervals,
and its fractional integral is summed over the whole past by Gauss rules.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from math import gamma

import numpy as np
from numpy.polynomial import Polynomial, legendre
from scipy import linalg, special

POINTS = 12
NODES = np.r_[(special.roots_jacobi(POINTS - 1, 1, 0)[0] + 1) / 2, 1]
TO_SERIES = np.linalg.inv(legendre.legvander(2 * NODES - 1, POINTS - 1))
FAR_NODES, FAR_WEIGHTS = special.roots_sh_legendre(28)
CELL_NODES, CELL_WEIGHTS = special.roots_sh_legendre(3)
HATS = np.array([1 - CELL_NODES, CELL_NODES])


def lagrange(x):
    return legendre.legvander(2 * x - 1, POINTS - 1) @ TO_SERIES


def bands(local):
    """The lower, main and upper diagonals from 2 × 2 cell matrices with the axes (..., cell, row, column)."""
    result = np.zeros((3, *local.shape[:-3], local.shape[-3] + 1))
    result[0, ..., 1:], result[2, ..., :-1] = local[..., 1, 0], local[..., 0, 1]
    result[1, ..., :-1] += local[..., 0, 0]
    result[1, ..., 1:] += local[..., 1, 1]
    return result


def times(matrix, u):
    return matrix[0] * np.roll(u, 1, -1) + matrix[1] * u + matrix[2] * np.roll(u, -1, -1)


@dataclass
class Column:
    """`∂^α u − a(t) u″ + v u′ + q(t) u = source(t) + reaction(u)`, from a step.

    It has the `height` on (0, edge) cells. The ends are held at 0, or closed, or closed but for an
    inflow `v (inlet(t) − u)` on the left.
    """

    alpha: float
    cells: int
    diffusivity: object
    edge: int
    height: float
    background: float = 0.0
    rate: float = 0.0
    velocity: float = 0.0
    reaction: Polynomial = field(default_factory=lambda: Polynomial([0.0]))
    source: object = None
    inlet: object = None
    is_held: bool = False
    jumps: tuple = ()
    absorption: object = None

    def __post_init__(self):
        h = self.h = 1 / self.cells
        each = np.ones((self.cells, 1, 1))
        self.mass = bands(each * h / 6 * np.array([[2, 1], [1, 2]]))
        self.laplacian = bands(each / h * np.array([[1, -1], [-1, 1]]))
        self.drift = bands(each * self.velocity / 2 * np.array([[-1, 1], [-1, 1]]))
        self.drift[1, 0] += self.velocity * bool(self.inlet)
        self.free = slice(1, -1) if self.is_held else slice(None)
        self.initial = self.projected(self.background + self.height * (np.arange(self.cells) < self.edge))
        self.slope = self.projected(np.full(self.cells, self.rate))
        self.jacobi = special.roots_jacobi(POINTS, self.alpha - 1, 0)

    def moments(self, values):
        """Of a function that is given at the Gauss points of each cell."""
        local, result = (
            self.h * (values * CELL_WEIGHTS) @ HATS.T,
            np.zeros((*values.shape[:-2], self.cells + 1)),
        )
        result[..., :-1] += local[..., 0]
        result[..., 1:] += local[..., 1]
        return result

    def projected(self, by_cell):
        u, rhs = np.zeros(self.cells + 1), self.moments(by_cell[:, None] * np.ones(3))
        u[self.free] = linalg.solve_banded((1, 1), self.mass[:, self.free], rhs[self.free])
        return u

    def norm(self, u):
        return np.sqrt((u * times(self.mass, u)).sum(axis=-1))

    def from_start(self, reach):
        """`∫₀^reach (reach − s)^(α−1) ℓ_j(s) ds`, in units of an interval."""
        x, w = self.jacobi
        return (reach[:, None] / 2) ** self.alpha * np.einsum(
            "q,rqj->rj", w, lagrange(np.outer(reach, x + 1) / 2)
        )

    def history(self, gaps, lengths, forces):
        """The integral over past intervals that end `gaps` (node, interval) before each node."""
        gaps = gaps / lengths
        weights = (gaps[..., None] + 1 - FAR_NODES) ** (self.alpha - 1) * FAR_WEIGHTS @ lagrange(FAR_NODES)
        near, (x, w) = gaps < 0.1, self.jacobi
        beyond = np.einsum("q,rqj->rj", w, lagrange(1 + np.outer(gaps[near], x + 1) / 2))
        weights[near] = self.from_start(1 + gaps[near]) - (gaps[near][:, None] / 2) ** self.alpha * beyond
        weights *= lengths[:, None] ** self.alpha / gamma(self.alpha)
        return weights.reshape(POINTS, -1) @ forces.reshape(-1, self.cells + 1)

    def collocate(self, t, known, integral, u):
        """Newton's method for u at the nodes, where `F = integral⁻¹ (u − known)`. None if it fails."""
        stiffness = (
            self.laplacian[:, None] * np.array([self.diffusivity(s) for s in t])[:, None]
            + self.drift[:, None]
        )
        if self.absorption:
            stiffness += self.mass[:, None] * np.array([self.absorption(s) for s in t])[:, None]
        load = self.moments(
            np.array([self.source(s) if self.source else 0 for s in t])[:, None, None]
            * np.ones((self.cells, 3))
        )
        load[:, 0] += [self.velocity * self.inlet(s) if self.inlet else 0 for s in t]
        inverse, u, stage = np.linalg.inv(integral), np.tile(u, (POINTS, 1)), np.arange(POINTS)
        for _ in range(12):
            inside = u[:, :-1, None] * HATS[0] + u[:, 1:, None] * HATS[1]
            residual = load + self.moments(self.reaction(inside)) - times(stiffness, u)
            residual -= times(self.mass[:, None], inverse @ (u - known))
            slopes = self.h * np.einsum(
                "scq,iq,jq->scij", self.reaction.deriv()(inside) * CELL_WEIGHTS, HATS, HATS
            )
            blocks = self.mass[:, self.free, None, None] * inverse  # Axes: diagonal, vertex, stage, stage.
            blocks[..., stage, stage] += (stiffness - bands(slopes)).swapaxes(1, 2)[:, self.free]
            count, width = blocks.shape[1], 2 * POINTS - 1
            banded = np.zeros((2 * width + 1, count + 2, POINTS))
            for side, block in enumerate(blocks):
                rows = width + (1 - side) * POINTS + stage[:, None] - stage
                banded[rows, side : side + count, stage] = block.transpose(1, 2, 0)
            banded, rhs = banded[:, 1:-1].reshape(2 * width + 1, -1), residual[:, self.free].T.ravel()
            change = (
                linalg.solve_banded((width, width), banded, rhs, check_finite=False).reshape(count, POINTS).T
            )
            u[:, self.free] += change
            if self.reaction.degree() < 2 or np.abs(change).max() <= 1e-8 * np.abs(u).max(initial=1e-30):
                return u, inverse @ (u - known) if self.alpha <= 1 else self.force(load, stiffness, u)
        return None

    def force(self, load, stiffness, u):
        """F from the equation. On short intervals of a wave, differences of u would lose its velocity."""
        inside = u[:, :-1, None] * HATS[0] + u[:, 1:, None] * HATS[1]
        moments, force = load + self.moments(self.reaction(inside)) - times(stiffness, u), np.zeros_like(u)
        force[:, self.free] = linalg.solve_banded((1, 1), self.mass[:, self.free], moments[:, self.free].T).T
        return force

    def solve(self, outputs, accuracy=1e-11):
        """The solution at increasing `outputs`, and its largest norm up to each."""
        fastest = 12 * self.diffusivity(0) * self.cells**2 + 10 * np.abs(self.reaction.coef).max()
        local, found, peaks = self.from_start(NODES) / gamma(self.alpha), [], []
        u, peak = self.initial, self.norm(self.initial)
        lengths, gaps, forces = np.zeros(0), np.zeros(0), np.zeros((0, POINTS, self.cells + 1))
        edges = [0, *(t for t in self.jumps if t < outputs[-1]), outputs[-1]]
        for origin, end in pairwise(edges):
            ahead = [t - origin for t in outputs if origin < t <= end]
            # Time counts from the last jump, so that the first intervals can be far below its rounding.
            length, elapsed = (
                min(1e-12 * min([*ahead, end - origin]), 0.01 * fastest ** (-1 / self.alpha)),
                0.0,
            )
            for stop in sorted({*ahead, end - origin}):
                while elapsed < stop:
                    step = min(length, stop - elapsed)
                    t = np.clip(
                        origin + elapsed + step * NODES, np.nextafter(origin, end), np.nextafter(end, origin)
                    )
                    known = self.initial + np.outer(t, self.slope)
                    known = known + self.history(gaps + step * NODES[:, None], lengths, forces)
                    with np.errstate(all="ignore"):
                        solved = self.collocate(t, known, step**self.alpha * local, u)
                    allowed = accuracy * min(max(1, 0.01 * min([*ahead, stop]) / (elapsed + step)), 1e3)
                    size = solved and max(self.norm(solved[0]).max(), 1e-3 * peak, 1e-100)
                    miss = self.norm(TO_SERIES[-2:] @ solved[0]).max() / (allowed * size) if solved else 1e6
                    if elapsed and miss > 1:
                        length = step * max(0.8 * miss**-0.1, 0.2)
                        continue
                    u, peak = solved[0][-1], max(peak, self.norm(solved[0]).max())
                    lengths, gaps = np.r_[lengths, step], np.r_[gaps + step, 0]
                    forces = np.concatenate([forces, solved[1][None]])
                    elapsed = stop if step == stop - elapsed else elapsed + step
                    length = min(
                        max(step * 0.85 * (miss + 1e-9) ** -0.1, length * (step < length)), 3 * elapsed
                    )
                if stop in ahead:
                    found.append(u)
                    peaks.append(peak)
        return np.array(found), np.array(peaks)
