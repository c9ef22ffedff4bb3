"""`space_tol` is met, and `space_error` is honest, against exact solutions."""

import re

import numpy as np
import pytest
from dolfinx import fem

import fracfem as ff
import heat
import rough
from oracles import GAMMA, inverse_laplace, ml
from programs import assert_picture
from support import ROOT, mpirun, run_code

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
ORDERS = np.random.default_rng(13).permutation(np.r_[0.2, 1, 1, np.linspace(0.3, 0.8, len(rough.KINDS) - 3)])


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.8])
def test_the_reference_relaxes_like_mittag_leffler(alpha):
    ages, masses = heat.ages(alpha)
    rates = np.array([0, 1, 100, 1e4])
    assert np.exp(-np.outer(rates, ages)) @ masses == pytest.approx(ml(-rates, alpha), rel=1e-6)


@pytest.mark.parametrize("seed", range(len(rough.KINDS)), ids=[kind.__name__ for kind in rough.KINDS])
def test_rough_data(seed):
    rough.check(rough.KINDS[seed], float(ORDERS[seed]), seed)


def test_advection():
    """The Péclet number of the given cells is 5, of which the adapted solution must not warn."""
    rough.check(rough.advection, 0.6, 0)


def test_a_front_of_a_reaction():
    rough.check(rough.front, 1, 0)


def test_a_point_mass_takes_few_unknowns():
    at, times = (0.31, 0.43), [0.001, 0.01]
    problem = ff.Problem(ff.unit_square(8), ff.Caputo(0.5), initial=ff.PointDelta(at))
    solution = ff.solve(problem, times, space_tol=1e-4)
    assert rough.of_heat(problem, times, 1e-4, heat.product(*at), [at]).errors(solution).max() < 1e-4
    assert solution.stats.unknowns < 30_000 and solution.stats.meshes <= 4
    assert solution.stats.error_estimate < 1e-6
    # The adapted domain can be solved on again, quietly.
    again = ff.solve(solution.problem, times, space=ff.Galerkin(3))
    assert again.domain is solution.domain
    assert again.observe(ff.Integral()) == pytest.approx(solution.observe(ff.Integral()), rel=1e-6)


def test_the_line_of_mass_takes_few_unknowns():
    problem = ff.Problem(ff.unit_square(8), ff.Caputo(0.5), initial=GAMMA)
    stats = ff.solve(problem, [0.001, 0.01, 0.1], space_tol=1e-6).stats  # The benchmark has its true error.
    assert stats.space_error_estimate < 1e-6 and stats.unknowns < 60_000


def test_an_early_outflow_from_ten_cells():
    rough.check_early_outflow()


def test_goals_spend_the_cells_where_they_count():
    """The right wall has the same layer, and nobody asks for it."""
    problem = ff.Problem(ff.unit_interval(10), ff.Caputo(0.9), initial=1)
    x = ff.solve(problem, 1e-8, space_tol=1e-5, goals=[ff.Flux("left")]).domain.mesh.geometry.x[:, 0]
    assert (x < 0.1).sum() > 10 and (x > 0.5).sum() <= 6


def test_probes_and_integrals_beside_a_point_mass():
    at, probes, t = (0.31, 0.43), [(0.36, 0.4), (0.7, 0.6)], 0.002
    problem = ff.Problem(ff.unit_square(5), ff.Caputo(0.5), initial=ff.PointDelta(at))
    goals = [*map(ff.Probe, probes), ff.Integral()]
    solution = ff.solve(problem, t, space_tol=1e-4, goals=goals)
    values = heat.subordinated(heat.product(*at), 0.5, t)(np.transpose(probes))
    mass = heat.subordinated(heat.product((0, 1), (0, 1)), 0.5, t)(np.transpose([at]))  # By reciprocity.
    assert [solution.observe(goal)[0] for goal in goals] == pytest.approx([*values, *mass], rel=1e-4)


def test_a_goal_that_is_met_exactly_needs_no_cells():
    problem = ff.Problem(
        ff.unit_interval(4), ff.Caputo(0.5), initial=ff.PointDelta(0.3), boundary=ff.Neumann()
    )
    solution = ff.solve(problem, [0, 1e-6, 1], space_tol=1e-8, goals=[ff.Integral(), ff.Released()])
    assert solution.domain is problem.domain


def test_a_solution_that_has_decayed_to_rounding_needs_no_cells():
    assert (
        ff.solve(ff.Problem(ff.unit_interval(4), ff.Caputo(1), initial=1), 50, space_tol=1e-4).stats.meshes
        == 1
    )


def test_a_solution_that_has_decayed_by_nine_decades_is_followed():
    problem = ff.Problem(ff.unit_interval(4), ff.Caputo(1), initial=1)
    solution = ff.solve(problem, 2, space_tol=1e-5)
    error = rough.of_heat(problem, [2], 1e-5, heat.product((0, 1))).errors(solution)[0]
    assert error < 1e-5 and 0.5 < solution.space_error()[0] / error < 3


def test_the_outflow_through_one_side_of_a_square():
    problem, outflow, t = ff.Problem(ff.unit_square(4), ff.Caputo(1), initial=1), ff.Flux("left"), 1e-3
    exact = (1 - 4 * (t / np.pi) ** 0.5) / (np.pi * t) ** 0.5
    assert ff.solve(problem, t, space_tol=1e-4, goals=[outflow]).observe(outflow)[0] == pytest.approx(
        exact, 1e-4
    )


def test_a_sphere_with_capacity_and_a_table():
    """The early uptake of a ball is `6 √(τ/π) − 3τ` of its volume, with τ = t / capacity."""
    ball, held = ff.interval([0, 1], 3, symmetry="spherical"), ff.Dirichlet(ff.Table([0, 1], [1, 1]))
    problem = ff.Problem(ball, ff.Caputo(1), capacity=4, boundary=held)
    solution, tau = ff.solve(problem, 4e-6, space_tol=1e-5, goals=[ff.Average()]), 1e-6
    assert solution.domain.symmetry == "spherical"
    assert solution.observe(ff.Average())[0] == pytest.approx(6 * (tau / np.pi) ** 0.5 - 3 * tau, rel=1e-5)


def test_a_partition_and_an_exchange():
    """Two half spaces in contact share `√(1/φ(z)) / z` times `1 / (1 + 1/k)`, for any symbol φ."""
    domain, derivative = ff.interval([-1, 0, 1], 2, regions=["water", "oil"]), ff.Caputo(1) + ff.Exchange(1e5)
    problem = ff.Problem(
        domain, derivative, initial={"water": 1}, partition={"oil": 3}, boundary=ff.Neumann()
    )
    solution = ff.solve(problem, 1e-5, space_tol=1e-5, goals=[ff.Integral("oil")])
    exact = inverse_laplace(lambda z: 0.75 / (z * z**0.5 * (1 + 1e5 / (z + 1e5)) ** 0.5), 1e-5)
    assert solution.observe(ff.Integral("oil"))[0] == pytest.approx(exact, rel=1e-5)


def test_a_nonlinear_diffusivity():
    """At rest, `u + 10 u²` is linear in x."""
    line = ff.unit_interval(3)
    swelling, ends = fem.Constant(line.mesh, 20.0), {"left": ff.Dirichlet(0), "right": ff.Dirichlet(1)}
    data = {"diffusivity": ff.Nonlinear(lambda u: 1 + swelling * u), "initial": lambda x: x[0]}
    solution = ff.solve(ff.Problem(line, ff.Caputo(1), boundary=ends, **data), 5, space_tol=1e-4)
    assert heat.relative_error(solution.at(5), lambda x: (np.sqrt(1 + 440 * x[0]) - 1) / 20, [0]) < 1e-4
    assert solution.stats.meshes > 1


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    """Three ranks on two cores are slow, so they take the kinds that need the fewest messages."""
    kinds = {2: "point_2d, curve, walls, layers, advection", 3: "point_1d, point_2d"}[ranks]
    run_code(
        ranks,
        f"""
        import warnings
        import fracfem as ff, numpy as np, pytest, rough
        warnings.simplefilter("error", UserWarning)
        for seed, kind in enumerate(getattr(rough, name) for name in {kinds!r}.split(', ')):
            mesh = rough.check(kind, 0.2 + 0.15 * seed, seed).domain.mesh
            cells = mesh.topology.index_map(mesh.topology.dim)
            assert cells.size_local < 1.2 * cells.size_global / {ranks} + 2
        rough.check_early_outflow()
        if {ranks} == 2:
            rough.check_carrying_over()
        coarse = ff.Problem(ff.unit_interval(100), ff.Caputo(0.9), initial=1)
        with pytest.warns(ff.AccuracyWarning, match="The mesh is too coarse"):
            ff.solve(coarse, 1e-8)
        """,
    )


def test_the_demo_draws_the_adapted_mesh(tmp_path):
    output = mpirun(2, ROOT / "demos/delta_gamma.py", "--space-tol", 1e-3, "--output", tmp_path).stdout
    errors = re.findall(r"(\S+) in space", output)
    assert len(errors) == 3 and max(map(float, errors)) < 1e-3
    assert_picture(tmp_path / "mesh.png", output)
