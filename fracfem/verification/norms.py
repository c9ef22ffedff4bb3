"""Norms of finite element functions, and their distances from other functions."""

import math
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from fracfem.checks import Array
from fracfem.model.cells import owned_cells
from fracfem.model.data import Piece
from fracfem.model.domain import Domain
from fracfem.parallel import collective, reduce
from fracfem.results.solution import Solution
from fracfem.space.fields import call, require_finite
from fracfem.space.loads import basis_integrals
from fracfem.space.matrix import mass_matrix
from fracfem.space.methods import lagrange_space
from fracfem.space.supports import Support
from fracfem.space.vectors import owned_size

# Maps u_h and t to `‖u_h − u(t)‖` and `‖u(t)‖`.
type Distance = Callable[[fem.Function, float], tuple[float, float]]


def volume(domain: Domain) -> float:
    return float(
        reduce(domain.comm, basis_integrals(lagrange_space(domain, 1), Support.of_cells(domain)).sum())
    )


def mesh_size(domain: Domain) -> float:
    """The side of a box of the mean size, which is 1/n on the unit shapes."""
    topology = domain.mesh.topology
    is_simplex = topology.cell_type.name not in ("quadrilateral", "hexahedron")
    boxes = topology.index_map(topology.dim).size_global / (math.factorial(topology.dim) if is_simplex else 1)
    return (volume(domain) / boxes) ** (1 / topology.dim)


def norm_in(V: fem.FunctionSpace, norm: str) -> Callable[[Array], float]:
    """`(∫ u²)^½` for "L2" and `(∫ u² + |∇u|²)^½` for "H1", from the dofs of u, ghosts included."""
    u = fem.Function(V)
    form = fem.form((u**2 + ufl.inner(ufl.grad(u), ufl.grad(u)) if norm == "H1" else u**2) * ufl.dx)

    def measure(values: Array) -> float:
        u.x.array[:] = values
        return math.sqrt(max(float(reduce(V.mesh.comm, fem.assemble_scalar(form))), 0))

    return measure


def distance_from_function(exact: Callable, domain: Domain, degree: int, norm: str) -> Distance:
    """A `lambda x, t:` is interpolated three degrees higher, which also gives its gradient."""
    W = lagrange_space(domain, degree + 3)
    raised, measure, x = fem.Function(W), norm_in(W, norm), W.tabulate_dof_coordinates()
    piece = Piece("reference", exact, takes_time=True)

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        with collective(domain.comm):
            values = require_finite(piece, call(piece, x, t), x, t)
        raised.interpolate(u)
        raised.x.scatter_forward()
        return measure(raised.x.array - values), measure(values)

    return distance


def distance_from_solution(reference: Solution, domain: Domain, degree: int, norm: str) -> Distance:
    V, fine = lagrange_space(domain, degree), reference.at(0).function_space
    if fine is V:
        return _within_one_space(reference, V, norm)
    # Raising the degree lets the reference's cells follow the kinks of a mesh that is not nested in it.
    is_same_mesh = fine.mesh is V.mesh
    W = lagrange_space(
        reference.problem.domain, max(degree, fine.element.basix_element.degree) + (not is_same_mesh)
    )
    moved, raised, measure, cells = fem.Function(W), fem.Function(W), norm_in(W, norm), owned_cells(W.mesh)
    # The padding reaches the slivers between two meshes of a curved boundary.
    links = (
        None if is_same_mesh else fem.create_interpolation_data(W, V, cells, padding=mesh_size(domain) / 4)
    )

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        if links is None:
            moved.interpolate(u)
        else:
            moved.interpolate_nonmatching(u, cells, links)
        raised.interpolate(reference.at(t))
        moved.x.scatter_forward()
        raised.x.scatter_forward()
        return measure(moved.x.array - raised.x.array), measure(raised.x.array)

    return distance


def _within_one_space(reference: Solution, V: fem.FunctionSpace, norm: str) -> Distance:
    if norm == "L2":  # Norms over time come here thousands of times, and a product is cheaper than assembly.
        mass, size = mass_matrix(V, 1.0), owned_size(V)

        def measure(values: Array) -> float:
            return math.sqrt(reduce(V.mesh.comm, np.dot(values[:size], mass @ values[:size])))

    else:
        measure = norm_in(V, norm)  # type: ignore[assignment]

    def distance(u: fem.Function, t: float) -> tuple[float, float]:
        exact = reference.at(t)
        return measure(u.x.array - exact.x.array), measure(exact.x.array)

    return distance
