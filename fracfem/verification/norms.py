"""Norms of finite element functions, and their distances from other functions on the same mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem

from fracfem.assembly.fields import call, require_finite
from fracfem.assembly.forms import integral, product, weighted
from fracfem.assembly.loads import basis_integrals
from fracfem.assembly.matrices import mass_matrix
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import owned_size
from fracfem.checks import Array
from fracfem.geometry.cells import chunks, owned_cells, push_forward
from fracfem.geometry.domain import Domain
from fracfem.geometry.symmetry import Symmetry
from fracfem.model.data import Piece
from fracfem.parallel import collective, reduce
from fracfem.results.nodal import is_scalar_lagrange
from fracfem.space.elements import lagrange_space

# Maps u_h and t to `‖u_h − u(t)‖` and `‖u(t)‖`.
type DistanceToReference = Callable[[fem.Function, float], tuple[float, float]]

# A largest value is sought on a lattice that cuts each edge into this many parts for each degree, by
# dimension. It holds the vertices, midpoints and centre of a simplex, where the errors of degree 1 peak.
_LATTICE_PARTS = {1: 120, 2: 12, 3: 4}
# A lattice shrinks by this fraction where u may jump between cells, so that each point lies on one side.
_INSIDE_CELL = 1e-6
# The lattices of this many cells are evaluated at once, which bounds the memory.
_CELLS_AT_ONCE = 2048


@dataclass(frozen=True)
class SpaceNorm:
    """`(∫ |u|²)^½` for "L2", `(∫ |u|² + length² |∇u|²)^½` for "H1", and `max |u|` for "Linf".

    For a vector or a mixed function the squares add over the components, and the maximum is over them too.
    """

    name: str
    length: float = 1.0


def volume(domain: Domain) -> float:
    """That of the mesh itself, whatever body it stands for."""
    cells = Support.of_cells(Domain(domain.mesh) if domain.symmetry else domain)
    return float(reduce(domain.comm, basis_integrals(lagrange_space(domain, 1), cells).sum()))


def mesh_size(domain: Domain) -> float:
    """The side of a box of the mean size, which is 1/n on the unit shapes."""
    topology = domain.mesh.topology
    is_simplex = topology.cell_type.name not in ("quadrilateral", "hexahedron")
    boxes = topology.index_map(topology.dim).size_global / (math.factorial(topology.dim) if is_simplex else 1)
    return (volume(domain) / boxes) ** (1 / topology.dim)


def longest_side(domain: Domain) -> float:
    """That of the bounding box, which is 1 on the unit shapes."""
    x = domain.mesh.geometry.x
    low = reduce(domain.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    high = reduce(domain.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    return float((high - low).max())


def degree_of(V: fem.FunctionSpace) -> int:
    return int(V.ufl_element().embedded_superdegree)


def lattice(V: fem.FunctionSpace, parts: int) -> Array:
    """Evenly spaced points of the reference cell, which cut each of its edges into so many parts."""
    points = basix.create_lattice(V.mesh.basix_cell(), parts, basix.LatticeType.equispaced, True)
    if V.ufl_element().discontinuous:
        return points + _INSIDE_CELL * (points.mean(axis=0) - points)
    return np.asarray(points)


def lattice_parts(V: fem.FunctionSpace) -> int:
    return _LATTICE_PARTS[V.mesh.topology.dim] * max(degree_of(V), 1)


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude on any rank."""
    return float(reduce(comm, np.abs(values).max(initial=0), MPI.MAX))


def norm_in(V: fem.FunctionSpace, norm: SpaceNorm, symmetry: Symmetry = None) -> Callable[[Array], float]:
    """The norm of a function of any element, from its dofs, ghosts included."""
    u = fem.Function(V)
    of_u = _largest_value(u) if norm.name == "Linf" else _integral_norm(u, norm, symmetry)

    def measure(values: Array) -> float:
        u.x.array[:] = values
        return of_u()

    return measure


def _integral_norm(u: fem.Function, norm: SpaceNorm, symmetry: Symmetry) -> Callable[[], float]:
    mesh = u.function_space.mesh
    square = ufl.inner(u, u)
    if norm.name == "H1":
        square += fem.Constant(mesh, norm.length**2) * ufl.inner(ufl.grad(u), ufl.grad(u))
    form = fem.form(weighted(square, mesh, symmetry) * ufl.dx)
    return lambda: math.sqrt(max(float(reduce(mesh.comm, fem.assemble_scalar(form))), 0))


def _largest_value(u: fem.Function) -> Callable[[], float]:
    V = u.function_space
    is_pointwise = V.ufl_element().is_quadrature  # Such a function has values only at its own points.
    points = V.element.interpolation_points if is_pointwise else lattice(V, lattice_parts(V))
    values = fem.Expression(u, points)
    cells = owned_cells(V.mesh)

    def measure() -> float:
        peaks = [
            np.abs(values.eval(V.mesh, cells[part])).max() for part in chunks(len(cells), _CELLS_AT_ONCE)
        ]
        return largest(V.mesh.comm, np.array(peaks))

    return measure


def distance_in_one_space(
    reference: Callable[[float], fem.Function], V: fem.FunctionSpace, domain: Domain, norm: SpaceNorm
) -> DistanceToReference:
    """The norm of the difference of two functions in V, which may have any element."""
    measure = (
        _mass_norm(V, domain)
        if norm.name == "L2" and is_scalar_lagrange(V)
        else norm_in(V, norm, domain.symmetry)
    )

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        exact = reference(t)
        return measure(u.x.array - exact.x.array), measure(exact.x.array)

    return distance


def _mass_norm(V: fem.FunctionSpace, domain: Domain) -> Callable[[Array], float]:
    """A norm over time takes thousands of L² norms, and a product with M is cheaper than assembly."""
    mass = mass_matrix(integral(product, [], [V, V], Support.of_cells(domain)), 1.0)
    size = owned_size(V)
    return lambda values: math.sqrt(reduce(V.mesh.comm, np.dot(values[:size], mass @ values[:size])))


def distance_from_function(
    exact: Callable, V: fem.FunctionSpace, domain: Domain, norm: SpaceNorm
) -> DistanceToReference:
    """For an integral, a `lambda x, t:` is interpolated three degrees higher, which also gives its gradient.

    If u may jump between cells, the nodes lie inside the cells, where it has one value.
    """
    piece = Piece("reference", exact, takes_time=True)

    def at(x: Array, t: float) -> Array:
        return require_finite(piece, call(piece, x, t), x, t)

    if norm.name == "Linf":
        return lambda u, t: largest_distance(u, lambda x: at(x, t))
    degree = degree_of(V) + 3
    if V.ufl_element().discontinuous:
        interior_nodes = basix.LagrangeVariant.gl_centroid
        W = fem.functionspace(V.mesh, element("DG", V.mesh.basix_cell(), degree, interior_nodes))
    else:
        W = lagrange_space(domain, degree)
    interpolant = fem.Function(W)
    measure = norm_in(W, norm, domain.symmetry)
    x = W.tabulate_dof_coordinates()

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        with collective(domain.comm):
            values = at(x, t)
        interpolant.interpolate(u)
        interpolant.x.scatter_forward()
        return measure(interpolant.x.array - values), measure(values)

    return distance


def largest_distance(u: fem.Function, exact: Callable[[Array], Array]) -> tuple[float, float]:
    """`max |u − exact|` and `max |exact|` on the lattice, for a scalar u. `exact` takes (cell, point, 3)."""
    V = u.function_space
    mesh = V.mesh
    points = lattice(V, lattice_parts(V))
    basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    cells = owned_cells(mesh)
    peaks = np.zeros(2)
    with collective(mesh.comm):
        for part in chunks(len(cells), _CELLS_AT_ONCE):
            values = exact(push_forward(mesh, cells[part], points[None]))
            errors = u.x.array[V.dofmap.list[cells[part]]] @ basis.T - values
            peaks = np.maximum(peaks, [np.abs(errors).max(), np.abs(values).max()])
    error, size = reduce(mesh.comm, peaks, MPI.MAX)
    return float(error), float(size)
