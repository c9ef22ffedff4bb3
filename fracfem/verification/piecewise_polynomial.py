"""The exact sine or cosine coefficients of a finite element function on a unit shape.

Each of the n^d boxes of such a mesh is cut into the d! simplices `ξ_a ≥ ξ_b ≥ ξ_c` of its local coordinates.
Once ξ_b is fixed, the integrals over ξ_a and ξ_c separate and have closed forms. Only ξ_b needs a Gauss rule.
"""

import math
from itertools import permutations, product

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.geometry.cells import chunks, owned_cells
from fracfem.laplace.quadrature import gauss
from fracfem.parallel import reduce
from fracfem.verification.modes import BoxModes


def cells_per_side(V: fem.FunctionSpace) -> int:
    dim = V.mesh.topology.dim
    return round((V.mesh.topology.index_map(dim).size_global / math.factorial(dim)) ** (1 / dim))


class PiecewisePolynomial:
    """A function's monomial coefficients in every simplex, on every rank."""

    def __init__(self, u: fem.Function) -> None:
        V = u.function_space
        dim = V.mesh.topology.dim
        degree = V.element.basix_element.degree
        self.cells = cells_per_side(V)
        self._degree = degree
        powers = np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])
        self._axis_orders = list(permutations(range(dim)))
        table = np.zeros((len(self._axis_orders), *(self.cells, degree + 1) * dim))
        all_dofs = V.dofmap.list[owned_cells(V.mesh)]
        x = V.tabulate_dof_coordinates()[:, :dim] * self.cells
        for part in chunks(len(all_dofs), 2**20 // len(powers) ** 2 + 1):
            dofs = all_dofs[part]
            box = np.floor(x[dofs].mean(axis=1)).astype(int)
            local = x[dofs] - box[:, None]
            order = np.argsort(-local.mean(axis=1), axis=1)
            kind = (order[:, None] == np.array(self._axis_orders)).all(axis=2).argmax(axis=1)
            # The axes of each simplex are stored from its largest local coordinate to its smallest.
            box = np.take_along_axis(box, order, 1)
            local = np.take_along_axis(local, order[:, None], 2)
            by_axis = local[..., None] ** np.arange(degree + 1)  # Axes: cell, dof, axis, power.
            vandermonde = np.prod(by_axis[:, :, range(dim), powers], axis=3)
            index = [entry for axis in range(dim) for entry in (box[:, axis, None], powers[:, axis])]
            table[kind[:, None], *index] = np.linalg.solve(vandermonde, u.x.array[dofs][..., None])[..., 0]
        self._table = reduce(V.mesh.comm, table)

    def coefficients(self, modes: BoxModes) -> Array:
        n = self.cells
        degree = self._degree
        dim = modes.dim
        angles = modes.frequencies / n
        powers = np.arange(degree + 1)
        whole = _power_moments(angles, degree) / n
        if dim == 1:
            return modes.of_cells(whole, self._table[0])
        largest_phase = dim * angles[-1]
        # A Gauss rule needs about θ/4 points for exp(iθξ), and then converges faster than exponentially.
        nodes, weights = gauss(int(largest_phase / 4 + 3 * largest_phase ** (1 / 3)) + degree + 4)
        phases = modes.cell_phases(n)
        sums = np.zeros((dim, *modes.shape))  # By the axis of the middle coordinate.
        for node, weight in zip(nodes, weights, strict=True):
            below = node ** (powers + 1) * _power_moments(angles * node, degree) / n
            upper = modes.from_exponentials(phases[:, :, None] * (whole - below)[:, None])
            if dim == 3:
                lower = modes.from_exponentials(phases[:, :, None] * below[:, None])
            middle = modes.from_exponentials(phases * (np.exp(1j * angles * node) * weight / n)[:, None])
            lines = np.zeros((dim, n, *modes.shape[1:]))
            for order, table in zip(self._axis_orders, self._table, strict=True):
                line = np.tensordot(np.tensordot(table, node**powers, (3, 0)), upper, ([0, 1], [1, 2]))
                if dim == 3:
                    line = np.tensordot(line, lower, ([1, 2], [1, 2]))
                lines[order[1]] += line if dim == 2 or order[0] < order[2] else line.transpose(0, 2, 1)
            for axis in range(dim):
                sums[axis] += np.tensordot(middle, lines[axis], 1)
        return np.sum([np.moveaxis(sums[axis], 0, axis) for axis in range(dim)], axis=0)


def _power_moments(angles: Array, degree: int) -> NDArray:
    """`∫₀¹ ξ^a exp(iθξ) dξ` for increasing θ, with shape (θ, a). Integration by parts is stable for θ > a."""
    split = np.searchsorted(angles, degree + 1)
    nodes, weights = gauss(degree + 12)
    small = (weights * np.exp(1j * np.outer(angles[:split], nodes))) @ nodes[:, None] ** np.arange(degree + 1)
    z = 1j * angles[split:]
    large = [(np.exp(z) - 1) / z]
    for power in range(1, degree + 1):
        large.append((np.exp(z) - power * large[-1]) / z)
    return np.vstack([small, np.transpose(large)])
