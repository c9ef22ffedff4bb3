"""Norms of finite element functions, and their distances from other functions."""

import math
from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix.ufl import element, quadrature_element
from dolfinx import fem

from fracfem.assembly.fields import call, require_finite
from fracfem.assembly.forms import integral, product, weighted
from fracfem.assembly.loads import basis_integrals
from fracfem.assembly.matrices import mass_matrix
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import owned_size
from fracfem.checks import Array
from fracfem.geometry.cells import owned_cells
from fracfem.geometry.domain import Domain
from fracfem.geometry.symmetry import POWER, Symmetry
from fracfem.model.data import Piece
from fracfem.parallel import collective, reduce
from fracfem.results.solution import Solution
from fracfem.space.elements import lagrange_space

# Maps u_h and t to `‖u_h − u(t)‖` and `‖u(t)‖`.
type DistanceToReference = Callable[[fem.Function, float], tuple[float, float]]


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


def norm_in(V: fem.FunctionSpace, norm: str, symmetry: Symmetry = None) -> Callable[[Array], float]:
    """`(∫ u²)^½` for "L2" and `(∫ u² + |∇u|²)^½` for "H1", from the dofs of u, ghosts included."""
    u = fem.Function(V)
    square = u**2 + ufl.inner(ufl.grad(u), ufl.grad(u)) if norm == "H1" else u**2
    form = fem.form(weighted(square, V.mesh, symmetry) * ufl.dx)

    def measure(values: Array) -> float:
        u.x.array[:] = values
        return _root_of_integral(form, V.mesh.comm)

    return measure


def distance_from_function(
    exact: Callable, domain: Domain, degree: int, norm: str, broken: bool = False
) -> DistanceToReference:
    """A `lambda x, t:` is interpolated three degrees higher, which also gives its gradient.

    If u is `broken` at interfaces, the nodes lie interior_nodes the cells, where it has one value.
    """
    if broken:
        interior_nodes = basix.LagrangeVariant.gl_centroid
        W = fem.functionspace(
            domain.mesh, element("DG", domain.mesh.basix_cell(), degree + 3, interior_nodes)
        )
    else:
        W = lagrange_space(domain, degree + 3)
    interpolant = fem.Function(W)
    measure = norm_in(W, norm, domain.symmetry)
    x = W.tabulate_dof_coordinates()
    piece = Piece("reference", exact, takes_time=True)

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        with collective(domain.comm):
            values = require_finite(piece, call(piece, x, t), x, t)
        interpolant.interpolate(u)
        interpolant.x.scatter_forward()
        return measure(interpolant.x.array - values), measure(values)

    return distance


def distance_from_solution(
    reference: Solution, domain: Domain, degree: int, norm: str, broken: bool = False
) -> DistanceToReference:
    """On another mesh, which need not be nested, u_h is read at the Gauss points of the reference's cells."""
    V = lagrange_space(domain, degree, broken)
    fine = reference.at(0).function_space
    if (symmetry := reference.problem.domain.symmetry) != domain.symmetry:
        raise ValueError(f"The reference has symmetry={symmetry!r}, and the problem has {domain.symmetry!r}.")
    if fine is V:
        return _within_one_space(reference, V, norm)
    shape = (1 + V.mesh.geometry.dim if norm == "H1" else 1,)
    quadrature_degree = 2 * max(degree, fine.element.basix_element.degree) + POWER[symmetry]
    points = fem.functionspace(
        fine.mesh, quadrature_element(fine.mesh.basix_cell(), shape, degree=quadrature_degree)
    )
    cellwise = fem.functionspace(V.mesh, ("DG", degree, shape))
    sample = _sampler(V, cellwise)
    sample_reference = _sampler(fine, points)
    integrand = fem.Function(points)
    cells = owned_cells(fine.mesh)
    form = fem.form(
        weighted(ufl.inner(integrand, integrand), fine.mesh, symmetry) * ufl.dx(degree=quadrature_degree)
    )
    # The padding reaches the slivers between two meshes of a curved boundary.
    interpolation_data = fem.create_interpolation_data(points, cellwise, cells, padding=mesh_size(domain) / 4)

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        exact = sample_reference(reference.at(t)).x.array
        integrand.interpolate_nonmatching(sample(u), cells, interpolation_data)
        integrand.x.array[:] -= exact
        error = _root_of_integral(form, domain.comm)
        integrand.x.array[:] = exact
        return error, _root_of_integral(form, domain.comm)

    return distance


def _sampler(V: fem.FunctionSpace, W: fem.FunctionSpace) -> Callable[[fem.Function], fem.Function]:
    """Puts a function of V into W, followed by its gradient if W has room for that."""
    source = fem.Function(V)
    target = fem.Function(W)
    entries = [source, *ufl.grad(source)][: W.value_shape[0]]
    expression = fem.Expression(ufl.as_vector(entries), W.element.interpolation_points)

    def sample(u: fem.Function) -> fem.Function:
        source.x.array[:] = u.x.array
        target.interpolate(expression)
        target.x.scatter_forward()
        return target

    return sample


def _root_of_integral(form: fem.Form, comm: MPI.Comm) -> float:
    return math.sqrt(max(float(reduce(comm, fem.assemble_scalar(form))), 0))


def _within_one_space(reference: Solution, V: fem.FunctionSpace, norm: str) -> DistanceToReference:
    domain = reference.problem.domain
    if norm == "L2":  # A norm over time takes thousands of these, and a product is cheaper than assembly.
        mass = mass_matrix(integral(product, [], [V, V], Support.of_cells(domain)), 1.0)
        size = owned_size(V)

        def measure(values: Array) -> float:
            return math.sqrt(reduce(V.mesh.comm, np.dot(values[:size], mass @ values[:size])))

    else:
        measure = norm_in(V, norm, domain.symmetry)  # type: ignore[assignment]

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        exact = reference.at(t)
        return measure(u.x.array - exact.x.array), measure(exact.x.array)

    return distance
