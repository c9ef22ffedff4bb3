"""Bad forms, and what a `FormProblem` refuses."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner
from weak_forms import arguments, cahn_hilliard, dofs_at, on_left, pair_space, rod

import fracfem as ff
from oracles import SELF
from support import run_code

HALF = ff.Caputo(0.5)
V = fem.functionspace(rod(), ("P", 1))
W = fem.functionspace(V.mesh, ("P", 2))
u, v = arguments(V)
MASS = u * v * dx
HEAT = ff.FormProblem(HALF, MASS, inner(grad(u), grad(v)) * dx, initial=v * dx)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass": v * dx}, "mass must be a bilinear form.*but is a linear form"),
        ({"stiffness": v * dx}, "stiffness must be a bilinear form"),
        ({"stiffness": u * v}, "stiffness must be a bilinear form, not an expression"),
        ({"stiffness": MASS - v * dx}, "Each term of stiffness must be linear"),
        ({"stiffness": u**2 * v * dx}, "Each term of stiffness must be linear"),
        ({"load": MASS}, "load must be a linear form.*but is a bilinear form"),
        ({"load": 1.0}, "load must be a linear form"),
        ({"load": ff.Separable(np.sin, u * dx)}, "a form of a trial function"),
        ({"load": ufl.TestFunction(W) * dx}, "load has its test function in another space"),
        ({"stiffness": ufl.TrialFunction(W) * v * dx}, "stiffness has its trial function in another space"),
        ({"load": fem.Constant(rod(), 1.0) * v * dx(V.mesh)}, "load has .* on another mesh"),
        ({"bcs": [fem.dirichletbc(0.0, dofs_at(W, on_left), W)]}, "bcs has a condition on another space"),
        ({"bcs": [ff.Dirichlet(0)]}, "dolfinx.fem.dirichletbc"),
        ({"initial": fem.Function(W)}, "initial is a Function in another space"),
        ({"initial": lambda x: x[0]}, "initial must be a Function, or a linear form"),
        ({"initial": [v * dx, v * dx]}, "one linear form for each of the 1 masses"),
        ({"initial_rate": v * dx}, "initial_rate needs a derivative of an order between 1 and 2"),
        ({"derivative": [HALF, HALF]}, "lists of one length"),
        ({"derivative": 0.5}, "derivative must be a derivative"),
        ({"load": v * ufl.ds(1)}, "load integrates over a tag"),
        ({"mass": ff.Separable(np.exp, MASS)}, "mass cannot depend on time"),
        ({"mass": 0 * MASS}, "mass is 0"),
        ({"load": lambda t: t * v * dx}, "load cannot be a function. Write Separable"),
        ({"reaction": lambda u, t: t * u * v * dx}, "reaction must take u alone"),
        ({"reaction": v * dx}, "reaction must be a function of u"),
        ({"reaction": lambda u: u**2}, r"reaction\(u\) must be a linear form, not an expression"),
    ],
)
def test_a_bad_form_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        replace(HEAT, **change)


def test_a_compiled_form_is_named():
    with pytest.raises(TypeError, match="not a compiled one"):
        replace(HEAT, mass=fem.form(MASS))


def test_a_condition_on_a_collapsed_part_is_refused():
    pair = pair_space(V.mesh)
    part = pair.sub(0).collapse()[0]
    product = inner(*arguments(pair)) * dx
    with pytest.raises(ValueError, match=r"another space.*V\.sub\(i\)"):
        ff.FormProblem(HALF, product, product, bcs=[fem.dirichletbc(0.0, dofs_at(part, on_left), part)])


@pytest.mark.parametrize(
    "given",
    [
        {"source": v * dx},
        {"initial": [1, v * dx]},
        {"diffusivity": MASS},
        {"source": ff.Separable(np.sin, v * dx)},
    ],
)
def test_a_problem_refuses_a_form(given):
    with pytest.raises(TypeError, match="FormProblem"):
        ff.Problem(ff.Domain(V.mesh), HALF, **given)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ff.solve(HEAT, 1, space_tol=1e-3), "space_tol needs a Problem"),
        (lambda: ff.solve(HEAT, 1, space=ff.Galerkin(2)), "takes no space="),
        (lambda: ff.solve(HEAT, 1).space_error(), "space_error needs a Problem"),
        (lambda: ff.solve(HEAT, 1).observe(ff.Flux()), "Flux needs the physics of a Problem"),
        (lambda: ff.solve(HEAT, 1).observe(ff.Released()), "Released needs the physics of a Problem"),
        (lambda: ff.solve(HEAT, 1).observe(MASS), "quantity must be a linear form"),
        (lambda: ff.solve(HEAT, 1).observe(ff.Probe(2)), "Probe"),
        (lambda: ff.solve(replace(HEAT, load=fem.Constant(V.mesh, np.nan) * v * dx), 1), "load gives NaN"),
        (lambda: ff.ExactSolution(HEAT), "must be a Problem"),
        (lambda: ff.convergence_study(HEAT, 1, meshes=[4, 8]), "a FormProblem for each mesh"),
        (lambda: ff.fit(HEAT, [1, 2], [1, 1], observe=v * dx, vary=["order"]), "a function that builds it"),
        (
            lambda: ff.fit(lambda a=1: HEAT, [1, 2], [1, 1], observe=v * dx, vary=["a"], space_tol=0.1),
            "space_tol needs a Problem",
        ),
        (
            lambda: ff.solve(ff.Problem(ff.unit_interval(4, SELF), HALF), 1).observe(v * dx),
            "quantity only of a FormProblem",
        ),
    ],
)
def test_what_needs_a_problem_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "method", [None, ff.AdaptiveSteps(), ff.Krylov(), ff.RadauCQ(2, 10), ff.Alikhanov(10)]
)
def test_other_methods_name_those_for_a_singular_mass(method):
    problem = replace(cahn_hilliard()[0], reaction=None)
    with pytest.raises(ValueError, match=r"singular mass matrix.*BDF.*, L1"):
        ff.solve(problem, 1, method=method)


def test_interior_facets_without_ghost_cells_are_refused_on_every_rank():
    code = """
        from mpi4py import MPI
        import fracfem as ff, pytest, ufl
        from dolfinx import fem, mesh
        rod = mesh.create_unit_interval(MPI.COMM_WORLD, 9, ghost_mode=mesh.GhostMode.none)
        V = fem.functionspace(rod, ("DG", 0))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        with pytest.raises(ValueError, match="stiffness has an integral over interior facets.*shared_facet"):
            ff.solve(ff.FormProblem(ff.Caputo(0.5), u * v * ufl.dx, ufl.jump(u) * ufl.jump(v) * ufl.dS), 1)
    """
    run_code(3, code)
