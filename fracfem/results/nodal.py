"""A field of any finite element space, by its values at the equispaced nodes of one Lagrange space."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fracfem.checks import Array
from fracfem.geometry.cells import chunks, coordinate_element, owned_cells

# A basis function that is below this fraction of the largest one is zero but for rounding.
_VANISHING = 1e-10


class Part(NamedTuple):
    """A field that is not mixed. `element` is Basix's UFL element, and `shape` that of a value in space."""

    name: str
    element: Any
    shape: tuple[int, ...]


def parts(V: fem.FunctionSpace) -> list[Part]:
    """`u` itself or, in a mixed space, `u_0` for `u.sub(0)`, `u_1_0` for `u.sub(1).sub(0)`, and so on."""

    def within(name: str, element: Any) -> Iterator[Part]:
        if element.is_mixed:
            for index, sub_element in enumerate(element.sub_elements):
                yield from within(f"{name}_{index}", sub_element)
        elif element.is_quadrature:
            raise ValueError(
                f"The field {name} cannot be written or drawn: a quadrature element has no values between "
                "its points. Project it onto a discontinuous Lagrange space."
            )
        else:
            yield Part(name, element, ufl.FunctionSpace(V.ufl_domain(), element).value_shape)

    return list(within("u", V.ufl_element()))


class NodalValues:
    """Gives each part of a field of V at the nodes of `space`, a scalar Lagrange space that holds them all.

    The values at the nodes are always exact. So are those between them, unless a part is no polynomial on the
    reference cell: a macro element, or one with a Piola map on a cell that is not affine.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._parts = parts(V)
        self.space = V
        self._equispaced = None
        self._expression = None
        if not is_scalar_lagrange(V):
            self.space = fem.functionspace(V.mesh, enclosing_element(V))
            # An Expression maps the basis as the user's forms do. DOLFINx's interpolation from one space to
            # another is not defined for mixed spaces, nor for Piola maps on a manifold.
            self._u = fem.Function(V)
            self._expression = fem.Expression(self._u, self.space.element.interpolation_points)
            if V.element.needs_dof_transformations:
                # This takes all ranks. Left to the first evaluation, it would wait for those without cells.
                V.mesh.topology.create_entity_permutations()
        elif (element := V.ufl_element()).degree > 2:
            # From degree 3 the nodes of DOLFINx are not equispaced.
            equispaced = _equispaced(element.cell_type, element.degree, element.discontinuous)
            self.space = fem.functionspace(V.mesh, equispaced)
            self._equispaced = fem.Function(self.space)

    def __call__(self, u: fem.Function) -> dict[str, Array]:
        """Arrays of shape (node, *part's shape), which are set at the nodes of this rank's own cells."""
        if self._expression is not None:
            return self._evaluated(self._expression, u)
        if self._equispaced is not None:
            self._equispaced.interpolate(u)
            u = self._equispaced
        return {"u": u.x.array}

    def _evaluated(self, expression: fem.Expression, u: fem.Function) -> dict[str, Array]:
        self._u.x.array[:] = u.x.array
        self._u.x.scatter_forward()
        mesh = self.space.mesh
        dofmap = self.space.dofmap
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        sizes = [math.prod(part.shape) for part in self._parts]
        values = np.zeros((count, sum(sizes)))
        cells = owned_cells(mesh)
        for chunk in chunks(len(cells)):
            nodes = dofmap.list[chunk]
            values[nodes] = expression.eval(mesh, cells[chunk]).reshape(*nodes.shape, -1)
        columns = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        return {
            part.name: own.reshape(count, *part.shape) for part, own in zip(self._parts, columns, strict=True)
        }


def enclosing_element(V: fem.FunctionSpace) -> Any:
    """The lowest Lagrange element that holds each component of V and the shape of a cell."""
    elements = [part.element for part in parts(V)]
    degree = max(coordinate_element(V.mesh).degree, *map(_degree, elements))
    is_continuous = all(map(_is_continuous, elements))
    return _equispaced(V.mesh.basix_cell(), degree, not is_continuous)


def _equispaced(cell: basix.CellType, degree: int, discontinuous: bool = False) -> Any:
    return basix.ufl.element("P", cell, degree, basix.LagrangeVariant.equispaced, discontinuous=discontinuous)


def _degree(element: Any) -> int:
    """A macro element halves each edge, so it needs twice the nodes."""
    is_macro = element.polyset_type == basix.PolysetType.macroedge
    return element.embedded_superdegree * (2 if is_macro else 1)


def _is_continuous(element: Any) -> bool:
    """Whether the values on each facet depend only on the degrees of freedom that its two cells share.

    Basix's own label will not do: it takes a Crouzeix–Raviart element with a bubble to be in H¹.
    """
    if element.is_real:  # It is one constant for the whole mesh.
        return True
    if element.map_type != basix.MapType.identity:
        return False
    basis = element.basix_element
    lattice = _equispaced(basis.cell_type, max(_degree(element), 1)).basix_element
    table = np.abs(basis.tabulate(0, lattice.points)[0])  # Axes: point, basis function, component.
    facet_dim = lattice.points.shape[1] - 1
    facets = zip(lattice.entity_closure_dofs[facet_dim], basis.entity_closure_dofs[facet_dim], strict=True)
    return all(
        (np.delete(table[points], shared, axis=1) <= _VANISHING * table.max()).all()
        for points, shared in facets
    )


def is_scalar_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether the degrees of freedom are values at nodes, which up to degree 2 must be equispaced."""
    element = V.ufl_element()
    if element.is_mixed or V.value_shape or element.element_family != basix.ElementFamily.P:
        return False
    basis = element.basix_element
    if basis.degree == 0 or basis.map_type != basix.MapType.identity or not basis.interpolation_is_identity:
        return False
    nodes = _equispaced(basis.cell_type, basis.degree).basix_element.points
    return basis.degree > 2 or np.allclose(basis.points, nodes)
