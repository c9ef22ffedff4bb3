"""Small systems in users' own forms, and their exact solutions in time from dense matrices."""

from itertools import pairwise
from math import gamma
from typing import NamedTuple

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from pymittagleffler import mittag_leffler
from scipy import linalg, special
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, sym

import fracfem as ff
from oracles import SELF


class Forms(NamedTuple):
    """`held` lists the dofs that have a Dirichlet condition."""

    V: fem.FunctionSpace
    mass: ufl.Form
    stiffness: ufl.Form
    held: np.ndarray = np.zeros(0, np.int32)


def rod(cells=8, comm=SELF):
    return mesh.create_unit_interval(comm, cells, ghost_mode=mesh.GhostMode.shared_facet)


def plate(cells=3, comm=SELF):
    return mesh.create_unit_square(comm, cells, cells, ghost_mode=mesh.GhostMode.shared_facet)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def pair_space(domain):
    return fem.functionspace(domain, mixed_element([element("P", domain.basix_cell(), 1)] * 2))


def dofs_at(V, marker):
    dim = V.mesh.topology.dim - 1
    return fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, marker))


def on_left(x):
    return np.isclose(x[0], 0)


def everywhere(x):
    return np.full(x.shape[1], True)


def number(V, value):
    """As a `Constant`, a value needs no compilation of its own."""
    return fem.Constant(V.mesh, float(value))


def elasticity(u, v, lame, shear):
    return (lame * div(u) * div(v) + 2 * shear * inner(sym(grad(u)), sym(grad(v)))) * dx


def kelvin_voigt(size):
    V = fem.functionspace(plate(), ("P", 1, (2,)))
    u, v = arguments(V)
    stiffness = elasticity(u, v, number(V, size), number(V, 1))
    return Forms(V, elasticity(u, v, number(V, 0), number(V, 1)), stiffness, dofs_at(V, on_left))


def interior_penalty(size):
    V = fem.functionspace(rod(5), ("DG", 2))
    u, v = arguments(V)
    n = ufl.FacetNormal(V.mesh)
    consistency = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
    stiffness = inner(grad(u), grad(v)) * dx + (100 * jump(u) * jump(v) - consistency) * dS
    return Forms(V, u * v * dx, stiffness + number(V, size) * u * v * ds)


def eddy_current(size):
    V = fem.functionspace(plate(2), ("N1curl", 2))
    u, v = arguments(V)
    stiffness = number(V, size / 10) * ufl.curl(u) * ufl.curl(v) * dx
    return Forms(V, inner(u, v) * dx, stiffness, dofs_at(V, on_left))


def _two_species(rates):
    V = pair_space(rod())
    u, v = arguments(V)
    stiffness = (inner(grad(u), grad(v)) + dot(fem.Constant(V.mesh, np.array(rates, float)) * u, v)) * dx
    return Forms(V, inner(u, v) * dx, stiffness)


def opposite_signs(size):
    """K is positive definite, and its slowest mode is (1, −1)."""
    return _two_species([[10 * size + 0.1, 10 * size], [10 * size, 10 * size + 0.1]])


def rotating(size):
    return _two_species([[0, 10 * size], [-10 * size, 0]])


def _scalar():
    V = fem.functionspace(rod(12), ("P", 1))
    return V, *arguments(V)


def indefinite(size):
    V, u, v = _scalar()
    stiffness = (inner(grad(u), grad(v)) - number(V, 10 + 5 * size) * u * v) * dx
    return Forms(V, u * v * dx, stiffness, dofs_at(V, everywhere))


def streamline_upwind(size):
    """SUPG, whose mass is not symmetric."""
    V, u, v = _scalar()
    tested = v + v.dx(0) / 24
    stiffness = (0.5 * u.dx(0) * v.dx(0) + number(V, 0.5 * size) * u.dx(0) * tested) * dx
    return Forms(V, u * tested * dx, stiffness, dofs_at(V, on_left))


def conservative_drift(size):
    """`∇·(vu)`: the columns of K sum to 0, and its rows do not."""
    V, u, v = _scalar()
    x = ufl.SpatialCoordinate(V.mesh)[0]
    return Forms(V, u * v * dx, (u.dx(0) + number(V, 3 * size) * x * u) * v.dx(0) * dx)


FAMILIES = [
    kelvin_voigt,
    interior_penalty,
    eddy_current,
    opposite_signs,
    rotating,
    indefinite,
    streamline_upwind,
    conservative_drift,
]


def dense(form):
    compiled = fem.form(form)
    return (
        fem.assemble_matrix(compiled).to_dense()
        if compiled.rank == 2
        else fem.assemble_vector(compiled).array
    )


def function(V, values):
    u = fem.Function(V)
    u.x.array[:] = values
    return u


def unrolled(V, dofs):
    block = V.dofmap.bs
    return (block * np.asarray(dofs)[:, None] + np.arange(block)).ravel()


class DenseSolution:
    """For `Σ_k M_k ∂^(kγ)(u − u₀) + K u = t^p b`, with `u = t^q g` at the `held` dofs, on one rank.

    With s = z^γ the transform holds the inverse of a polynomial in s. Its partial fractions come from the
    eigenvalues of a companion pencil, and each of them inverts to a Mittag-Leffler function.
    """

    def __init__(self, unit_order, masses, stiffness, held):
        """`masses` maps k to the form of M_k."""
        self.unit = unit_order
        self.matrices = {0: dense(stiffness)} | {k: dense(form) for k, form in masses.items()}
        self.held = held
        self.free = np.setdiff1d(np.arange(len(self.matrices[0])), held)
        size = len(self.free)
        degree = max(masses)
        block = {k: matrix[np.ix_(self.free, self.free)] for k, matrix in self.matrices.items()}
        leading = linalg.inv(block[degree])
        companion = np.eye(degree * size, k=size)
        for k, (start, stop) in enumerate(pairwise(size * np.arange(degree + 1))):
            if k in block:
                companion[-size:, start:stop] = -leading @ block[k]
        self.poles, vectors = linalg.eig(companion)
        assert np.linalg.cond(vectors) < 1e5  # Else rounding would spoil the partial fractions.
        self._left = vectors[:size]
        self._right = linalg.inv(vectors)[:, -size:] @ leading

    @property
    def exponents(self):
        """The z of the modes `exp(z t)`."""
        poles = self.poles[np.abs(np.angle(self.poles)) < self.unit * np.pi]
        return poles ** (1 / self.unit)

    def _response(self, vector, power, t):
        """To the transform `z^power · vector`."""
        beta = self.unit - power
        z = self.poles * t**self.unit
        # The library's closed forms for whole orders cancel near 0.
        series = np.polyval(special.rgamma(beta + self.unit * np.arange(20))[::-1], z)
        scalars = t ** (beta - 1) * np.where(abs(z) < 0.1, series, mittag_leffler(z, self.unit, beta))
        return (self._left @ (scalars * (self._right @ vector[self.free]))).real

    def __call__(self, t, initial, rate=None, load=None, boundary=None):
        """`load` is (p, b), and `boundary` is (q, g) with g on all dofs."""
        u = np.zeros(len(initial))
        inputs = []
        for k, matrix in self.matrices.items():
            order = k * self.unit
            if k:
                inputs.append((matrix @ initial, order - 1))
            if order > 1 and rate is not None:
                inputs.append((matrix @ rate, order - 2))
            if boundary:
                q, g = boundary
                u[self.held] = t**q * g[self.held]
                inputs.append((-gamma(q + 1) * matrix[:, self.held] @ g[self.held], order - q - 1))
        if load:
            inputs.append((gamma(load[0] + 1) * load[1], -load[0] - 1))
        u[self.free] = sum(self._response(vector, power, t) for vector, power in inputs)
        return u


def part_norms(V, rows):
    """The L² norms, by (row, part)."""
    gram = dense(inner(*arguments(V)) * dx)
    is_mixed = V.ufl_element().is_mixed
    parts = [V.sub(i).collapse()[1] for i in range(V.num_sub_spaces)] if is_mixed else [slice(None)]
    products = np.atleast_2d(rows) * (np.atleast_2d(rows) @ gram)
    return np.sqrt(
        np.transpose([products[:, np.ravel(part) if is_mixed else part].sum(axis=1) for part in parts])
    )


def cahn_hilliard(comm=SELF, order=0.6):
    """`∂^α c = Δμ` and `μ = c³ − c − ε²Δc`, and the form that gives the mass of c."""
    V = pair_space(rod(24, comm))
    (c, mu), (q, v) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    stiffness = (inner(grad(mu), grad(q)) + mu * v - 0.02 * inner(grad(c), grad(v))) * dx
    initial = fem.Function(V)
    initial.sub(0).interpolate(lambda x: 0.1 + 0.3 * np.cos(np.pi * x[0]))
    problem = ff.FormProblem(
        ff.Caputo(order),
        c * q * dx,
        stiffness,
        reaction=lambda u: (u[0] ** 3 - u[0]) * v * dx,
        initial=initial,
    )
    return problem, q * dx
