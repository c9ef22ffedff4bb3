"""Positive factors under an integral: the capacity, and the partition coefficient."""

from collections.abc import Sequence

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fracfem.assembly.fields import Sampler
from fracfem.assembly.jumps import warn_of_jump
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import assign
from fracfem.checks import Array
from fracfem.geometry.cells import Indices, tabulate
from fracfem.geometry.domain import Domain
from fracfem.model.data import Piece
from fracfem.model.problem import uniform_scalar
from fracfem.parallel import reduce


class Density:
    """A polynomial on each cell, which forms and pointwise rules evaluate alike.

    So the mass matrix and the moments of the initial data see one function, and a uniform state is exact.
    `expression` is for forms, and `bounds` holds the least and the greatest of the values that were given.
    """

    def __init__(self, domain: Domain, values: Array | float, degree: int = 0) -> None:
        """`values` is one number, or has the shape (own cells, points of `_rule(domain, degree)`)."""
        mesh = domain.mesh
        if isinstance(values, float):
            self.uniform: float | None = values
            self.expression = fem.Constant(mesh, values)
            self.bounds = (values, values)
            return
        lowest, highest = reduce(mesh.comm, [-values.min(initial=np.inf), values.max(initial=0)], MPI.MAX)
        self.uniform = None
        self.bounds = (0 - float(lowest), float(highest))
        element = basix.ufl.element("DG", mesh.basix_cell(), degree)
        self._element = element.basix_element
        self.expression = fem.Function(fem.functionspace(mesh, element))
        self._dofs = self.expression.function_space.dofmap.list
        nodal = np.empty(len(values) * self._element.dim)
        nodal[self._dofs[: len(values)]] = (
            self._projected(values, *_rule(domain, degree)) if degree else values
        )
        assign(self.expression, nodal)

    @classmethod
    def of(cls, domain: Domain, pieces: Sequence[Piece], degree: int, check_jumps: bool = False) -> "Density":
        """The projection in L² of a sum of pieces onto polynomials of at most this degree.

        With `check_jumps`, it warns if they jump inside a cell.
        """
        if (value := uniform_scalar(tuple(pieces))) is not None:
            return cls(domain, value)
        degree = 0 if all(piece.is_constant for piece in pieces) else degree
        cells = Support.of_cells(domain)
        values = Sampler(pieces, cells, _rule(domain, degree)[0])()
        if check_jumps:
            warn_of_jump(pieces, cells, values, None)
        return cls(domain, values, degree)

    def at(self, cells: Indices, points: Array) -> Array:
        """At reference points of shape (cells or 1, point, tdim). Gives the shape (cells, point)."""
        if self.uniform is not None:
            return np.full((len(cells), points.shape[1]), self.uniform)
        nodal = self.expression.x.array[self._dofs[cells]]
        return (tabulate(self._element, points)[0] @ nodal[..., None])[..., 0]

    def on(self, cells: Indices) -> Array:
        """The value on each cell, for a density that was given as one value a cell."""
        return self.expression.x.array[self._dofs[cells, 0]]

    def _projected(self, values: Array, points: Array, weights: Array) -> Array:
        basis = tabulate(self._element, points)[0]  # (point, function)
        nodal = values @ np.linalg.solve((basis.T * weights) @ basis, basis.T * weights).T
        # Where the data are rough the fit may dip below zero, and the mean takes its place.
        lattice = basix.create_lattice(
            self._element.cell_type, 2 * self._element.degree, basix.LatticeType.equispaced, True
        )
        is_negative = (nodal @ tabulate(self._element, lattice)[0].T).min(axis=1) < 0
        nodal[is_negative] = (values[is_negative] @ weights / weights.sum())[:, None]
        return nodal


def _rule(domain: Domain, degree: int) -> tuple[Array, Array]:
    return basix.make_quadrature(domain.mesh.basix_cell(), 2 * degree + 2 if degree else 0)
