import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fracfem as ff
from fracfem.assembly.forms import integral, product
from fracfem.assembly.matrices import mass_matrix
from fracfem.assembly.supports import Support
from fracfem.space.elements import lagrange_space
from oracles import GAMMA, SELF, Modes, dense, distance, rate, sine

HALF = ff.Caputo(0.5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_finite_volume_mass_integrates_over_control_volumes(dim):
    element = ufl.Mesh(
        basix.ufl.element("P", ["interval", "triangle", "tetrahedron"][dim - 1], 1, shape=(dim,))
    )
    cell = ff.Domain(mesh.create_mesh(SELF, np.arange(dim + 1)[None], element, np.eye(dim + 1, dim, -1)))
    form = integral(product, [], [lagrange_space(cell, 1)] * 2, Support.of_cells(cell))
    computed = dense(mass_matrix(form, ff.FiniteVolume()._consistent_fraction(cell)))
    barycentric = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 2_000_000)
    sampled = np.eye(dim + 1)[barycentric.argmax(axis=1)].T @ barycentric / len(barycentric)
    assert computed * math.factorial(dim) == pytest.approx(sampled, abs=6e-4)


def test_the_four_projections_by_their_definitions():
    domain, nodes = ff.unit_interval(10, SELF), np.linspace(0, 1, 11)[1:-1]
    problem = ff.Problem(domain, HALF, initial=sine)
    moments = 0.1 * np.sinc(0.05) ** 2 * np.sin(np.pi * nodes)
    expected = {
        "own": moments / 0.1,
        "l2": moments / (0.1 * (2 + np.cos(0.1 * np.pi)) / 3),
        "ritz": np.sin(np.pi * nodes),
        "interpolate": np.sin(np.pi * nodes),
    }
    for projection, values in expected.items():
        solution = ff.solve(problem, 0, space=ff.LumpedMass(projection=projection))
        assert [solution.observe(ff.Probe(x))[0] for x in nodes] == pytest.approx(values, rel=1e-12)


@pytest.mark.parametrize("boundary", [ff.Dirichlet(lambda x: x[0] ** 3 * x[1]), ff.Neumann()])
def test_ritz_is_orthogonal_in_the_energy(boundary):
    domain = ff.unit_square(5, SELF)
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = ff.Problem(domain, HALF, initial=x[0] ** 3 * x[1], diffusivity=1 + x[0], boundary=boundary)

    def energy(projection):
        miss = ff.solve(problem, 0, space=ff.Galerkin(2, projection)).at(0) - problem.initial
        return fem.assemble_scalar(fem.form((1 + x[0]) * ufl.grad(miss) ** 2 * ufl.dx))

    assert energy("ritz") < min(energy("l2"), energy("interpolate"))


@pytest.mark.parametrize("extra", [{"velocity": (1.0, 2.0)}, {"boundary": ff.Robin(3.0)}])
def test_ritz_leaves_advection_and_exchange_out_of_the_energy(extra):
    def projected(**more):
        data = {"initial": lambda x: x[0] ** 3 * x[1], "absorption": 2.0, "boundary": ff.Neumann(), **more}
        problem, space = ff.Problem(ff.unit_square(5, SELF), HALF, **data), ff.Galerkin(projection="ritz")
        return ff.solve(problem, [0, 1], space=space, method=ff.BDF(1, 2)).at(0).x.array

    assert projected(**extra) == pytest.approx(projected(), abs=1e-12)


@pytest.mark.parametrize(
    ("space", "cell", "order"),
    [
        (ff.Galerkin(), "triangle", 2),
        (ff.Galerkin(2), "triangle", 3),
        (ff.Galerkin(3), "triangle", 4),
        (ff.Galerkin(2), "quadrilateral", 3),
        (ff.LumpedMass(), "quadrilateral", 2),
        (ff.FiniteVolume(), "triangle", 2),
    ],
)
def test_all_coefficients_and_conditions_together(space, cell, order):
    """u = (1 + t^½/Γ(3/2)) w(x), whose derivative of order ½ is w."""
    errors = []
    for n in (6, 12):
        sides = {name: lambda x, i=i: np.isclose(x[i // 2], i % 2) for i, name in enumerate("LRBT")}
        domain = ff.Domain(mesh.create_unit_square(SELF, n, n, mesh.CellType[cell]), boundaries=sides)
        x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
        w, a = ufl.exp(x[0]) * ufl.cos(2 * x[1]), ufl.as_matrix([[2 + x[0], 0.5], [0.5, 1]])
        operator = -ufl.div(a * ufl.grad(w)) + x[1] * w.dx(0) - w.dx(1) + x[0] * w

        def growing(datum):
            return ff.Separable(lambda t: 1 + t**0.5 / math.gamma(1.5), datum)

        problem = ff.Problem(
            domain,
            HALF,
            initial=w,
            source=[w, growing(operator)],
            diffusivity=a,
            absorption=lambda x: x[0],
            velocity=lambda x: (x[1], -1),
            boundary={
                "L": ff.Dirichlet(growing(w)),
                "B": ff.Dirichlet(growing(w)),
                "R": ff.Neumann(growing(ufl.dot(a * ufl.grad(w), normal))),
                "T": ff.Robin(lambda x: 1 + x[0], growing(w + (a * ufl.grad(w))[1] / (1 + x[0]))),
            },
        )
        u = ff.solve(problem, 1, space=space, method=ff.SpectralGalerkin(4)).at(1)
        miss = u - (1 + 1 / math.gamma(1.5)) * w
        errors.append(np.sqrt(fem.assemble_scalar(fem.form(miss**2 * ufl.dx(degree=10)))))
    assert rate(errors) == pytest.approx(order, abs=0.2)


def test_the_forms_of_a_tensor_agree():
    domain = ff.Domain(
        ff.unit_square(4, SELF).mesh, regions={"a": lambda x: x[0] < 0.51, "b": lambda x: x[0] > 0.49}
    )
    tensor = [[2, 0.5], [0.5, 1]]
    forms = [
        np.array(tensor),
        ufl.as_matrix(tensor),
        lambda x: tensor,
        lambda x: np.outer(np.ravel(tensor), np.ones(x.shape[1])),
        {"a": tensor, "b": [0.5, np.array(tensor) - 0.5 * np.eye(2)]},
    ]
    first, *others = (Modes(ff.Problem(domain, HALF, diffusivity=a)).values for a in [tensor, *forms])
    assert np.array(others) == pytest.approx(np.tile(first, (len(forms), 1)))


@pytest.mark.parametrize("order", [2, 4])
def test_incompatible_boundary_values_keep_the_order(order):
    boundary = {
        "left": ff.Dirichlet(ff.Separable(np.cos, 2)),
        "right": ff.Robin(3, ff.Separable(np.exp, lambda x: x[1])),
        "top": ff.Neumann(ff.Separable(lambda t: 1 + t, lambda x: x[0] < 0.3)),
    }
    general = {
        "left": ff.Dirichlet(lambda x, t: 2 * np.cos(t)),
        "right": ff.Robin(3, lambda x, t: np.exp(t) * x[1]),
        "top": ff.Neumann(lambda x, t: (1 + t) * (x[0] < 0.3)),
    }
    domain = ff.unit_square(6, SELF)
    exact = ff.solve(ff.Problem(domain, HALF, initial=GAMMA, boundary=boundary), 1, tol=1e-12).at(1)
    for conditions in (boundary, general):
        problem = ff.Problem(domain, HALF, initial=GAMMA, boundary=conditions)
        errors = [distance(ff.solve(problem, 1, method=ff.BDF(order, n)).at(1), exact) for n in (30, 60)]
        assert rate(errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"pc_type": "lu"}, {"ksp_type": "gmres"}])
def test_petsc_options_choose_the_solver(options):
    problem = ff.Problem(ff.unit_square(12, SELF), HALF, initial=GAMMA)
    default, chosen = (ff.solve(problem, 1, method=ff.BDF(5, 50), petsc_options=o) for o in (None, options))
    assert next(iter(options.values())) in chosen.stats.solver != default.stats.solver
    assert distance(chosen.at(1), default.at(1)) < 1e-11


def test_bad_solvers_do_not_go_unnoticed():
    problem = ff.Problem(ff.unit_square(12, SELF), HALF, initial=GAMMA)
    for options, cause in [
        ({"pc_type": "none", "ksp_max_it": 2}, "DIVERGED_(ITS|MAX_IT)"),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, "does not solve"),
        ({"pc_type": "no such"}, "PETSc failed"),
    ]:
        with pytest.raises(ff.SolverError, match=cause):
            ff.solve(problem, 1, petsc_options=options)
    with pytest.warns(UserWarning, match="did not use.*pc_typo"):
        ff.solve(problem, 1, petsc_options={"pc_typo": "lu"})


def test_a_high_peclet_number_warns():
    problem = ff.Problem(ff.unit_interval(10, SELF), HALF, initial=sine, velocity=50)
    with pytest.warns(ff.AccuracyWarning, match="Péclet.*2.5"):
        ff.solve(problem, 1, method=ff.BDF(2, 4))
