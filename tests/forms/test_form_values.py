"""Known values of problems in users' forms. As a script, it prints them from any number of ranks."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dS, dx, grad, inner, jump
from weak_forms import (
    arguments,
    cahn_hilliard,
    dofs_at,
    elasticity,
    everywhere,
    on_left,
    pair_space,
    plate,
    rod,
)

import fracfem as ff
from oracles import SELF, inverse_laplace, ml, sine, sine_eigenvalue
from support import mpirun

HALF = ff.Caputo(0.5)


def creep(comm):
    """A plate on rollers under a unit traction. Its strain is uniform, so the mesh makes no error."""
    V = fem.functionspace(plate(4, comm), ("P", 1, (2,)))
    u, v = arguments(V)
    x = ufl.SpatialCoordinate(V.mesh)
    traction = ufl.conditional(x[0] > 1 - 1e-12, v[0], 0) * ufl.ds
    rollers = [fem.dirichletbc(0.0, dofs_at(V.sub(i), lambda x, i=i: x[i] == 0), V.sub(i)) for i in (0, 1)]
    return ff.FormProblem(HALF, elasticity(u, v, 0, 1), elasticity(u, v, 1, 1), load=traction, bcs=rollers)


def contact(comm):
    """Interior penalties join the cells of each half. In the middle, the flux is the jump of u."""
    V = fem.functionspace(rod(8, comm), ("DG", 5))
    u, v = arguments(V)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    n = ufl.FacetNormal(V.mesh)
    consistency = ufl.dot(ufl.avg(grad(u)), jump(v, n)) + ufl.dot(ufl.avg(grad(v)), jump(u, n))
    elsewhere = ufl.conditional(abs(ufl.avg(x) - 0.5) < 1e-9, 0, 1)
    facets = jump(u) * jump(v) + elsewhere * (500 * jump(u) * jump(v) - consistency)
    left = ufl.conditional(x < 0.5, v, 0) * dx
    return ff.FormProblem(HALF, u * v * dx, inner(grad(u), grad(v)) * dx + facets * dS, initial=left), left


def relaxation(comm):
    u, v = arguments(fem.functionspace(rod(3, comm), ("P", 1)))
    return ff.FormProblem(HALF, u * v * dx, u * v * dx, initial=v * dx)


def weights(alpha, n):
    """Those of `y^α (1 + y/4 + y²/10)`, with y = 1 − ζ."""
    powers = [np.cumprod(np.r_[1, 1 - (alpha + k + 1) / np.arange(1, n + 1)]) for k in range(3)]
    return np.dot([1, 0.25, 0.1], powers)


def two_orders(comm):
    """`∂^0.9 u = u″ − 5u + v` and `∂^0.4 v = 0.1 v″ + 5u − v`."""
    V = pair_space(rod(16, comm))
    (a, b), (p, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    stiffness = (inner(grad(a), grad(p)) + 0.1 * inner(grad(b), grad(q)) + (5 * a - b) * (p - q)) * dx
    initial = fem.Function(V)
    initial.sub(0).interpolate(sine)
    bcs = [fem.dirichletbc(0.0, dofs_at(V.sub(i), everywhere), V.sub(i)) for i in (0, 1)]
    derivatives = [ff.Caputo(0.9), ff.Caputo(0.4)]
    return ff.FormProblem(derivatives, [a * p * dx, b * q * dx], stiffness, initial=initial, bcs=bcs)


def two_orders_at_middle(t):
    value = sine_eigenvalue(16)

    def transform(z):
        first, second = z**0.9 + value + 5, z**0.4 + 0.1 * value + 1
        return np.array([second, 5]) * z**-0.1 / (first * second - 5)

    return [inverse_laplace(lambda z, i=i: transform(z)[i], t) for i in (0, 1)]


def eddy_current(comm):
    """The gradient has no curl, so it relaxes at the rate 1. The other field is an eigenmode."""
    V = fem.functionspace(plate(4, comm), ("N1curl", 3))
    u, v = arguments(V)
    x, y = ufl.SpatialCoordinate(V.mesh)
    gradient = grad(x * (1 - x) * y * (1 - y))
    mode = ufl.as_vector([ufl.sin(np.pi * y), 0])
    stiffness = (ufl.curl(u) * ufl.curl(v) + inner(u, v)) * dx
    walls = fem.dirichletbc(fem.Function(V), dofs_at(V, everywhere))
    initial = inner(gradient + mode, v) * dx
    return ff.FormProblem(HALF, inner(u, v) * dx, stiffness, initial=initial, bcs=[walls]), inner(
        mode, v
    ) * dx


def darcy(comm):
    """`σ + ∇p = 0` and `∂^α p + ∇·σ = 0`, from p = sin πx."""
    domain = rod(8, comm)
    V = fem.functionspace(domain, mixed_element([element("P", "interval", 4), element("DG", "interval", 3)]))
    (flux, p), (tau, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    initial = fem.Function(V)
    initial.sub(1).interpolate(sine)
    stiffness = (flux * tau - p * tau.dx(0) + flux.dx(0) * q) * dx
    return ff.FormProblem(HALF, p * q * dx, stiffness, initial=initial)


def mixed_edges(comm, cells):
    """Its last part has dofs whose signs follow the numbering. One cell on each side leaves a rank none."""
    parts = [element("DG", "triangle", 0), element("RT", "triangle", 2)]
    V = fem.functionspace(plate(cells, comm), mixed_element(parts))
    u, v = arguments(V)
    x, y = ufl.SpatialCoordinate(V.mesh)
    initial = inner(ufl.as_vector([x, y**2, x * y]), v) * dx
    return ff.FormProblem(HALF, inner(u, v) * dx, inner(u, v) * dx, initial=initial)


def stokes_flow(viscosity, walls, is_nonlinear=False):
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    V = fem.functionspace(plate(3), mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    stiffness = (fem.Constant(V.mesh, viscosity) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [fem.dirichletbc(0.0, dofs_at(V.sub(0).sub(i), walls), V.sub(0).sub(i)) for i in (0, 1)]
    drag = (lambda w: -(w[0] ** 3) * v[0] * dx) if is_nonlinear else None
    return ff.FormProblem(HALF, inner(u, v) * dx, stiffness, reaction=drag, bcs=bcs)


def values(comm):
    rod_with_contact, left = contact(comm)
    fields, mode = eddy_current(comm)
    phases, mass = cahn_hilliard(comm)
    scheme = ff.ConvolutionScheme(weights, 10, corrections=[0.5])
    found = {
        "creep": ff.solve(creep(comm), 1, tol=1e-11).observe(ff.Probe((1, 0.3)))[0, 0],
        "creep by steps": ff.solve(creep(comm), 1, method=ff.BDF(4, 200)).observe(ff.Probe((1, 0.3)))[0, 0],
        "contact": ff.solve(rod_with_contact, 1, tol=1e-10).observe(left)[0],
        "weights": ff.solve(relaxation(comm), 1, method=scheme).observe(ff.Probe(0.4))[0],
        "two orders": ff.solve(two_orders(comm), 0.1, tol=1e-10).observe(ff.Probe(0.5))[0],
        "eddy current": ff.solve(fields, 1).observe(mode)[0],
        "darcy": ff.solve(darcy(comm), 1, method=ff.BDF(3, 200)).observe(ff.Probe(0.3))[0],
        "phases": ff.solve(phases, [0, 0.1, 0.2], method=ff.L1(20)).observe(mass),
    }
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def stream(folder, comm, stop):
    """Runs with checkpoints, which end early at the time `stop`."""
    runs = {
        "edges": (eddy_current(comm)[0], ff.BDF(2, 20), ff.Probe((0.3, 0.45))),
        "adaptive": (two_orders(comm), None, ff.Probe(0.3)),
        "terms": (two_orders(comm), ff.GradedL1(20), ff.Probe(0.3)),
        "phases": (cahn_hilliard(comm)[0], ff.BDF(2, 20), ff.Probe(0.3)),
        "mixed edges": (mixed_edges(comm, 3), ff.BDF(2, 8), ff.Probe((0.3, 0.45))),
        "two cells": (mixed_edges(comm, 1), ff.BDF(2, 8), ff.Probe((0.3, 0.45))),
    }
    for name, (problem, method, probe) in runs.items():
        checkpoint = ff.Checkpoint(folder / f"{name}.ckpt", steps=1)
        times = [0.05, 0.1, 0.15, 0.2]
        for snapshot in ff.evolve(problem, times, method=method, tol=1e-7, checkpoint=checkpoint):
            snapshot.to_csv(folder / f"{name}.csv", {"u": probe})
            if snapshot.t >= stop:
                break


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_known_values(ranks):
    found = values(SELF) if ranks == 1 else json.loads(mpirun(ranks, __file__).stdout)
    assert found["creep"] == pytest.approx(0.2361796464, abs=1e-10)
    assert found["creep by steps"] == pytest.approx(0.2361796464, abs=1e-9)
    assert found["contact"] == pytest.approx(0.2946992656, abs=1e-10)
    assert found["weights"] == pytest.approx(0.4269016702, abs=1e-10)
    assert found["two orders"] == pytest.approx(two_orders_at_middle(0.1), rel=1e-10)
    assert found["eddy current"] == pytest.approx(ml(-(np.pi**2) - 1, 0.5) / 2, rel=1e-5)
    height = ml(-(np.pi**2), 0.5)
    expected = [-np.pi * np.cos(0.3 * np.pi) * height, np.sin(0.3 * np.pi) * height]
    assert found["darcy"] == pytest.approx(expected, rel=1e-5)
    assert found["phases"] == pytest.approx([0.1] * 3, rel=1e-12)


def test_a_checkpoint_resumes_on_other_ranks(tmp_path):
    stream(tmp_path / "whole", SELF, np.inf)
    mpirun(2, __file__, tmp_path / "parts", 0.1)
    mpirun(3, __file__, tmp_path / "parts", np.inf)
    for path in sorted((tmp_path / "whole").glob("*.csv")):
        whole, parts = (
            np.loadtxt(tmp_path / name / path.name, delimiter=",", skiprows=1) for name in ("whole", "parts")
        )
        assert whole.shape == (4, 4 if path.stem in ("mixed edges", "two cells") else 3)
        assert parts == pytest.approx(whole, rel=1e-7 if path.stem == "adaptive" else 1e-10), path.stem


def test_cahn_hilliard_shows_the_order_of_l1():
    """Its solution starts like t^α, so L1 has the order 1 on equal steps, and 2 − α on graded ones."""
    problem = cahn_hilliard()[0]
    methods = {"equal": lambda n: ff.L1(n, corrected=False), "graded": ff.GradedL1}
    study = ff.convergence_study(problem, 0.2, steps=[20, 40, 80], method=methods)
    assert study["equal"].rates[-1] == pytest.approx(1, abs=0.12)
    assert study["graded"].rates[-1] == pytest.approx(1.4, abs=0.12)


@pytest.mark.parametrize(
    ("method", "order"),
    [(lambda n: ff.BDF(2, n), 2), (lambda n: ff.BDF(3, n), 3), (ff.L1, 1.1), (ff.GradedL1, 1.1)],
)
def test_each_term_keeps_the_order_of_a_scheme(method, order):
    exact = two_orders_at_middle(0.1)
    problem = two_orders(SELF)
    found = [ff.solve(problem, 0.1, method=method(n)).observe(ff.Probe(0.5))[0] for n in (80, 160)]
    coarse, fine = np.linalg.norm(np.subtract(found, exact), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_stokes_flow_with_a_boundary_value_that_varies():
    """Plug flow `u = (t², 0)` is driven by the pressure `∂^α t² (1 − x)`."""
    domain = plate(2)
    V = fem.functionspace(
        domain, mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)])
    )
    (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    velocity = V.sub(0).collapse()[0]
    plug = fem.Function(velocity)
    plug.x.array[::2] = 1
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: (x[0] == 0) | (x[1] == 0) | (x[1] == 1))
    walls = fem.dirichletbc(plug, fem.locate_dofs_topological((V.sub(0), velocity), 1, facets), V.sub(0))
    stiffness = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    problem = ff.FormProblem(HALF, inner(u, v) * dx, stiffness, bcs=[ff.Separable(lambda t: t**2, walls)])
    found = ff.solve(problem, 1, method=ff.BDF(3, 100)).observe(ff.Probe((0.25, 0.4)))[0]
    assert found == pytest.approx([1, 0, 0.75 * 8 / (3 * np.sqrt(np.pi))], abs=1e-6)


@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize("viscosity", [1e-9, 1.0, 1e18])
def test_a_pressure_that_no_outlet_determines_is_reported(viscosity, is_nonlinear):
    ff.evolve(stokes_flow(viscosity, on_left, is_nonlinear), 1, method=ff.BDF(1, 2))
    with pytest.warns(ff.AccuracyWarning, match="The forms do not determine u"):
        ff.evolve(stokes_flow(viscosity, everywhere, is_nonlinear), 1, method=ff.BDF(1, 2))


def test_a_rigid_motion_is_reported_unless_a_reaction_resists_it():
    V = fem.functionspace(plate(), ("P", 1, (2,)))
    u, v = arguments(V)
    forms = (HALF, elasticity(u, v, 0, 1), elasticity(u, v, 1, 1))
    ff.evolve(ff.FormProblem(*forms, reaction=lambda u: -inner(u, v) * dx), 1, method=ff.BDF(1, 2))
    with pytest.warns(ff.AccuracyWarning, match="The forms do not determine u"):
        ff.evolve(ff.FormProblem(*forms), 1, method=ff.BDF(1, 2))


@pytest.mark.parametrize("order", [2, 4])
def test_a_study_with_a_singular_mass_shows_the_order_of_bdf(order):
    study = ff.convergence_study(darcy(SELF), 1, steps=[40, 80], method=lambda n: ff.BDF(order, n))
    assert study.rates[-1] == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_trace_part_has_its_own_digits(is_symmetric):
    """The second field is fed at a rate of 1e-12, and decays faster than the first."""
    V = pair_space(rod(16))
    (a, b), (p, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    coupling = a * q + b * p if is_symmetric else a * q
    stiffness = (inner(grad(a), grad(p)) + 50 * inner(grad(b), grad(q)) - 1e-12 * coupling) * dx
    initial = fem.Function(V)
    initial.sub(0).interpolate(lambda x: np.cos(np.pi * x[0]))
    problem = ff.FormProblem(HALF, (a * p + b * q) * dx, stiffness, initial=initial)
    times = np.array([1e-6, 1e-3, 1])
    value = sine_eigenvalue(16)
    exact = 1e-12 * (ml(-value * times**0.5, 0.5) - ml(-50 * value * times**0.5, 0.5)) / (49 * value)
    assert ff.solve(problem, times).observe(ff.Probe(0))[:, 1] == pytest.approx(exact, rel=1e-8, abs=0)


def test_forms_give_the_numbers_of_a_problem():
    domain = ff.unit_square(8, SELF)
    V = fem.functionspace(domain.mesh, ("P", 1))
    u, v = arguments(V)
    ones = fem.Function(V)
    ones.x.array[:] = 1
    walls = ff.Separable(np.sin, fem.dirichletbc(1.0, dofs_at(V, everywhere), V))
    stiffness = [inner(grad(u), grad(v)) * dx, ff.Separable(np.exp, u * v * dx)]
    forms = {"load": ff.Separable(np.cos, v * dx), "reaction": lambda u: -(u**3) * v * dx, "bcs": [walls]}
    data = {
        "source": ff.Separable(np.cos, 1),
        "reaction": lambda u: -(u**3),
        "boundary": ff.Dirichlet(ff.Separable(np.sin, 1)),
    }
    for derivative in (HALF, ff.Caputo(0.6, tempering=1) + 2 * ff.Caputo(0.2), ff.CaputoFabrizio(0.5)):
        own = ff.FormProblem(derivative, u * v * dx, stiffness, initial=ones, **forms)
        built_in = ff.Problem(domain, derivative, initial=1, absorption=ff.Separable(np.exp, 1), **data)
        for method in (None, ff.BDF(2, 20), ff.RadauCQ(2, 10)):
            found, expected = (ff.solve(each, 1, method=method).at(1).x.array for each in (own, built_in))
            assert found == pytest.approx(expected, rel=2e-8)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        stream(Path(sys.argv[1]), MPI.COMM_WORLD, float(sys.argv[2]))
    else:
        found = values(MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
