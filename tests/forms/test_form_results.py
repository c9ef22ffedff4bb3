"""Quantities, files, fits and studies of problems in users' forms."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from ufl import dx, grad, inner
from weak_forms import arguments, dofs_at, everywhere, function, pair_space, plate, rod

import fracfem as ff
from oracles import SELF, ml

HALF = ff.Caputo(0.5)
TIMES = np.array([0.1, 1])


def relaxing(V, initial, order=0.5, rate=1.0):
    """`u = E_α(−rate t^α) u₀`, on any mesh."""
    product = inner(*arguments(V)) * dx
    moments = inner(initial, ufl.TestFunction(V)) * dx
    return ff.FormProblem(ff.Caputo(order), product, fem.Constant(V.mesh, rate) * product, initial=moments)


def two_modes(cells, degree=1):
    """Its components are sin πx and sin 2πx at t = 0."""
    V = fem.functionspace(rod(cells), ("P", degree, (2,)))
    u, v = arguments(V)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    initial = (ufl.sin(np.pi * x) * v[0] + ufl.sin(2 * np.pi * x) * v[1]) * dx
    walls = fem.dirichletbc(np.zeros(2), dofs_at(V, everywhere), V)
    return ff.FormProblem(HALF, inner(u, v) * dx, inner(grad(u), grad(v)) * dx, initial=initial, bcs=[walls])


def exact_modes(x, t):
    return [np.sin(k * np.pi * x[0]) * ml(-((k * np.pi) ** 2) * t**0.5, 0.5) for k in (1, 2)]


@pytest.mark.parametrize("family", [("P", 2, (2,)), ("DG", 1, (2,)), ("N1curl", 2), ("RT", 2)])
def test_quantities_give_all_components(family, tmp_path):
    V = fem.functionspace(plate(), family)
    x, y = ufl.SpatialCoordinate(V.mesh)
    problem = relaxing(V, ufl.as_vector([1 + y, 3 * x]))
    solution = ff.solve(problem, TIMES)
    heights = ml(-(TIMES**0.5), 0.5)
    assert solution.observe(ff.Probe((1 / 3, 0.2))) == pytest.approx(np.outer(heights, [1.2, 1]))
    assert solution.observe(ff.Average(weight=x)) == pytest.approx(np.outer(heights, [1.5, 2]))
    assert solution.observe(ufl.TestFunction(V)[1] * ufl.ds) == pytest.approx(6 * heights)
    assert solution.at(0.5).name == "u"
    for snapshot in ff.evolve(problem, TIMES, write=tmp_path / "u.pvd"):
        assert snapshot.observe(ff.Integral()) == pytest.approx([1.5 * ml(-(snapshot.t**0.5), 0.5)] * 2)
    table = solution.to_csv(tmp_path / "u.csv", {"mean": ff.Average()})
    assert table.read_text().split()[0] == "t,mean[0],mean[1]"
    assert (tmp_path / "u.pvd").read_text().count("<DataSet") == 2


@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_a_probe_on_a_manifold_gives_all_components(family):
    corners = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0]], dtype=float)
    geometry = ufl.Mesh(element("P", "triangle", 1, shape=(3,)))
    V = fem.functionspace(mesh.create_mesh(SELF, np.array([[0, 1, 2]]), geometry, corners), (family, 1))
    solution = ff.solve(relaxing(V, ufl.as_vector([1, 2, 1])), 1)
    assert solution.observe(ff.Probe((0.3, 0.2, 0.3)))[0] == pytest.approx(ml(-1, 0.5) * np.array([1, 2, 1]))


def test_a_quadrature_element_has_integrals_but_no_probe():
    parts = [element("P", "interval", 1), quadrature_element("interval", degree=2)]
    V = fem.functionspace(rod(), mixed_element(parts))
    solution = ff.solve(relaxing(V, ufl.as_vector([1, 2])), 1)
    assert solution.observe(ff.Integral())[0] == pytest.approx(ml(-1, 0.5) * np.array([1, 2]))
    with pytest.raises(ValueError, match="Probe cannot take a space with a quadrature element"):
        solution.observe(ff.Probe(0.3))


def test_tagged_and_plain_measures_may_share_a_form():
    V = fem.functionspace(rod(), ("P", 1))
    v = ufl.TestFunction(V)
    tags = mesh.meshtags(V.mesh, 1, np.array([0, 1], dtype=np.int32), 1)
    solution = ff.solve(relaxing(V, 1), 1)
    assert solution.observe(v * dx + v * dx(1, subdomain_data=tags)) == pytest.approx(1.25 * ml(-1, 0.5))
    with pytest.raises(ValueError, match="quantity integrates over a tag"):
        solution.observe(v * dx(1))


def test_no_stiffness_leaves_the_integral_of_the_load():
    V = fem.functionspace(rod(), ("P", 1))
    u, v = arguments(V)
    mass = u * v * dx
    for stiffness in ([], 0 * mass):
        problem = ff.FormProblem(HALF, mass, stiffness, load=[v * dx, 0 * (v * dx)])
        assert ff.solve(problem, TIMES).observe(v * dx) == pytest.approx(2 * np.sqrt(TIMES / np.pi), rel=1e-8)


def test_a_constant_is_read_when_the_problem_is_solved():
    V = fem.functionspace(rod(), ("P", 1))
    u, v = arguments(V)
    rate = fem.Constant(V.mesh, 1.0)
    problem = ff.FormProblem(HALF, u * v * dx, 0, reaction=lambda u: -rate * u * v * dx, initial=v * dx)
    first = ff.solve(problem, 1)
    rate.value = 2
    assert ff.solve(problem, 1).observe(v * dx)[0] == pytest.approx(ml(-2, 0.5), rel=1e-8)
    assert first.at(0.3).x.array == pytest.approx(float(ml(-(0.3**0.5), 0.5)), rel=1e-8)
    with pytest.warns(UserWarning, match="changed inside the evolve loop"):
        for _ in ff.evolve(problem, TIMES):
            rate.value = 3


def test_a_later_condition_wins_and_those_with_other_factors_add():
    V = fem.functionspace(rod(), ("P", 1))
    u, v = arguments(V)
    both = dofs_at(V, everywhere)
    right = dofs_at(V, lambda x: x[0] == 1)
    bcs = [
        fem.dirichletbc(1.0, both, V),
        ff.Separable(lambda t: t, fem.dirichletbc(2.0, both, V)),
        fem.dirichletbc(7.0, right, V),
    ]
    solution = ff.solve(ff.FormProblem(HALF, u * v * dx, inner(grad(u), grad(v)) * dx, bcs=bcs), 2)
    assert [solution.observe(ff.Probe(x))[0] for x in (0, 1)] == pytest.approx([5, 7])


def test_a_later_condition_with_the_same_factor_wins():
    V = fem.functionspace(rod(), ("P", 1))
    u, v = arguments(V)
    bcs = [ff.Separable(np.exp, fem.dirichletbc(value, dofs_at(V, everywhere), V)) for value in (1.0, 2.0)]
    solution = ff.solve(ff.FormProblem(HALF, u * v * dx, inner(grad(u), grad(v)) * dx, bcs=bcs), 1)
    assert solution.observe(ff.Probe(0)) == pytest.approx(2 * np.e)


def test_a_checkpoint_of_other_forms_is_refused(tmp_path):
    V = pair_space(rod())
    (a, b), (p, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    masses = [a * p * dx, b * q * dx]
    problem = ff.FormProblem([HALF, ff.Caputo(0.3)], masses, sum(masses), initial=function(V, 1))
    run = {"method": ff.BDF(2, 20), "checkpoint": ff.Checkpoint(tmp_path / "run.ckpt", steps=5)}
    ff.solve(problem, 1, **run)
    changes = [{"derivative": [ff.Caputo(0.3), HALF]}, {"stiffness": 2 * sum(masses)}, {"load": p * dx}]
    for change in changes:
        with pytest.raises(ValueError, match="another problem"):
            ff.solve(replace(problem, **change), 1, **run)


def test_a_fit_builds_forms_from_its_parameters():
    V = fem.functionspace(rod(4), ("P", 1, (2,)))
    second = ufl.TestFunction(V)[1] * dx
    times = np.geomspace(0.01, 10, 12)

    def build(order=0.5, rate=1.0):
        return relaxing(V, ufl.as_vector([1, 2]), order, rate)

    data = 2 * ml(-3 * times**0.7, 0.7)
    result = ff.fit(build, times, data, observe=second, vary=["order", "rate"])
    assert result.values == pytest.approx({"order": 0.7, "rate": 3}, rel=1e-6)
    assert result.predict([0.5]) == pytest.approx(2 * ml(-3 * 0.5**0.7, 0.7), rel=1e-6)
    with pytest.raises(ValueError, match="has 2 components, but a curve has one"):
        ff.fit(build, times, data, observe=ff.Probe(0.5), vary=["order"])


def test_a_study_in_time_has_the_orders_of_its_schemes():
    methods = {"BDF3": lambda n: ff.BDF(3, n), "L1": lambda n: ff.L1(n, corrected=False)}
    study = ff.convergence_study(two_modes(8), 1, steps=[80, 160], method=methods)
    for name, order in (("BDF3", 3), ("L1", 1)):
        assert study[name].expected_rate == order
        assert study[name].rates[-1] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("norm", "order"), [("L2", 2), ("H1", 1), ("Linf", 2)])
def test_a_study_of_a_vector_field_in_space(norm, order):
    meshes = [two_modes(16), two_modes(32)]
    exact, solved = (
        ff.convergence_study(meshes[0], 1, meshes=meshes, reference=reference, norm=norm)
        for reference in (exact_modes, two_modes(64, degree=3))
    )
    assert exact.rates[-1] == pytest.approx(order, abs=0.05)
    assert exact.expected_rate is None
    assert solved.errors == pytest.approx(exact.errors, rel=2e-3)
    with pytest.raises(ValueError, match="a row for each of the 2 components"):
        ff.convergence_study(meshes[0], 1, meshes=meshes, reference=lambda x, t: x[0], norm=norm)


@pytest.mark.parametrize("method", [ff.BDF(2, 50), ff.GradedL1(20), ff.RadauCQ(2, 20)])
def test_a_small_nonlinear_part_is_solved_as_well_as_a_large_one(method):
    V = pair_space(rod(2))
    u, v = arguments(V)
    found = []
    for unit in (1.0, 1e-12):
        initial = function(V, 1)
        initial.x.array[V.sub(1).collapse()[1]] = 2 * unit
        problem = ff.FormProblem(
            HALF,
            inner(u, v) * dx,
            u[0] * v[0] * dx,
            reaction=lambda w, c=unit: -2 / c**2 * w[1] ** 3 * v[1] * dx,
            initial=initial,
        )

        found.append(ff.solve(problem, 1, method=method).observe(ff.Probe(0.5))[0, 1] / unit)
    assert found[1] == pytest.approx(found[0], rel=1e-9)


@pytest.mark.filterwarnings("error:The steps do not resolve")
def test_errors_that_add_up_in_a_growing_mode_are_warned_of():
    problem = relaxing(fem.functionspace(rod(2), ("P", 1)), 1, order=0.9, rate=-5.0)
    with pytest.warns(ff.AccuracyWarning, match="the errors of its steps add up"):
        coarse = ff.solve(problem, 1, method=ff.BDF(1, 100)).observe(ff.Average())[0]
    fine = ff.solve(problem, 1, method=ff.BDF(2, 100)).observe(ff.Average())[0]
    assert abs(coarse / ml(5, 0.9) - 1) > 0.1 > 10 * abs(fine / ml(5, 0.9) - 1)
