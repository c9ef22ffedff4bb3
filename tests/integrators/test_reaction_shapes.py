"""Nonlinear terms with a limited range or a narrow feature. As a script, it prints two on any ranks."""

import json
import math
import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, optimize

import fracfem as ff
from fracfem.assembly import batches
from fracfem.space.system import System
from oracles import SELF
from support import ENVIRONMENT, mpirun


def stirred(order=1, comm=SELF, **data):
    return ff.Problem(ff.unit_interval(2, comm), ff.Caputo(order), boundary=ff.Neumann(0), **data)


def mean(problem, t, **options):
    return ff.solve(problem, t, **options).observe(ff.Average())[-1]


def slab(comm=SELF, cells=40, surface=1, **data):
    return ff.Problem(
        ff.unit_interval(cells, comm), ff.Caputo(1), boundary={"left": ff.Dirichlet(surface)}, **data
    )


def saturating(u):
    return -10 * u / (0.01 + u)


def steady_mean(uptake):
    x = np.linspace(0, 1, 200)
    guess = [np.exp(-4 * x), -4 * np.exp(-4 * x)]
    steady = integrate.solve_bvp(
        lambda x, y: [y[1], -np.sign(y[0]) * uptake(abs(y[0]))],
        lambda a, b: [a[0] - 1, b[1]],
        x,
        guess,
        tol=1e-6,
        max_nodes=50000,
    )
    assert steady.success
    return np.trapezoid(steady.sol(x)[0], x)


@pytest.mark.parametrize(
    ("uptake", "options"),
    [
        (saturating, {"tol": 1e-4}),
        (saturating, {"tol": 1e-4, "space": ff.Galerkin(2)}),
        (lambda u: -10 * u * (0.01 + u) ** -1, {"tol": 1e-4}),
        (lambda u: -10 * u**1.5, {"tol": 1e-4}),
    ],
)
def test_an_undershoot_does_not_take_a_term_out_of_its_range(uptake, options):
    solution = ff.solve(slab(reaction=uptake), 10, **options)
    assert solution.observe(ff.Average())[0] == pytest.approx(steady_mean(uptake), rel=2e-3)
    assert solution.stats.is_clipped
    assert solution.stats.linear_solves < 1000


def test_a_dead_core_has_its_width():
    """`u″ = 48 √u` has the solution `(1 − 2x)⁴` up to x = ½, and 0 beyond."""
    assert mean(slab(reaction=lambda u: -48 * ufl.sqrt(u)), 10, tol=1e-3) == pytest.approx(0.1, rel=5e-3)


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_power_law_diffusivity_takes_rough_data(power):
    """In the steady state, `u^(power + 1)` is linear."""
    ends = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0.5)}
    swelling = ff.Nonlinear(lambda u: u**power)
    problem = ff.Problem(ff.unit_interval(20, SELF), ff.Caputo(1), diffusivity=swelling, boundary=ends)
    flux = ff.solve(problem, 50, tol=1e-4).observe(ff.Flux("right"))[0]
    assert flux == pytest.approx((1 - 0.5 ** (power + 1)) / (power + 1), rel=1e-4)


def test_a_root_runs_dry():
    found = ff.solve(stirred(initial=1, reaction=lambda u: -(u**0.5)), [1, 3], tol=1e-6).observe(ff.Average())
    assert found == pytest.approx([0.25, 0], abs=1e-6)


def test_a_term_that_is_well_behaved_below_zero_is_not_clipped():
    for reaction in (lambda u: u - u**3, lambda u: -u / (1 + u), lambda u: -(u**2.0) * ufl.exp(u)):
        assert not ff.solve(slab(reaction=reaction), 0.01, tol=1e-3).stats.is_clipped


@pytest.mark.parametrize(
    "data",
    [{"initial": -0.8, "source": 0}, {"initial": 0.1, "source": ff.Separable(lambda t: -9 * (t < 0.1), 1)}],
)
def test_a_true_negative_value_is_not_clipped(data):
    """`u′ = f − 0.01 u / (1 + u)` goes over half of the way to its pole."""
    source = data["source"].factor if data["source"] else lambda t: 0
    exact = [data["initial"]]
    for span in ((0, 0.1), (0.1, 1)):
        force = source(span[0])
        ode = integrate.solve_ivp(
            lambda t, u, f=force: f - 0.01 * u / (1 + u), span, exact, rtol=1e-11, atol=0
        )
        exact = ode.y[:, -1]
    assert mean(stirred(reaction=lambda u: -0.01 * u / (1 + u), **data), 1) == pytest.approx(
        exact[0], rel=1e-8
    )


def test_nor_is_one_from_a_sink_inside_a_step():
    """The stages integrate the source exactly. The reaction is too weak to need more steps."""

    def source(t):
        return 0.01 - 5 * t * (1 - t)

    def reaction(u):
        return -1e-3 * u / (1 + u)

    ode = integrate.solve_ivp(lambda t, u: source(t) + reaction(u), (0, 1), [0], rtol=1e-11, atol=1e-13)
    problem = stirred(source=ff.Separable(source, 1), reaction=reaction)
    assert mean(problem, 1, method=ff.DiscontinuousGalerkin(4, 1)) == pytest.approx(ode.y[0, -1], rel=2e-5)


def test_a_true_way_out_of_the_range_is_an_error():
    with pytest.raises(ff.SolverError, match="not finite"):
        mean(stirred(initial=1, reaction=lambda u: -1 - ufl.sqrt(u)), 1, tol=1e-3)


@pytest.mark.slow
def test_a_blow_up_of_the_undershoot_names_the_remedy():
    """The steady flux is 1 − c, with 1e6 c² = 1 − c."""
    walls = {"left": ff.Dirichlet(1), "right": ff.Neumann(ff.Nonlinear(lambda u: -1e6 * u**2))}
    problem = ff.Problem(ff.unit_interval(10, SELF), ff.Caputo(1), boundary=walls)
    with pytest.raises(ff.SolverError, match=r"undershoot.*LumpedMass"):
        ff.solve(problem, 20, tol=1e-5)
    flux = ff.solve(problem, 20, tol=1e-5, space=ff.LumpedMass()).observe(ff.Flux("right"))[0]
    assert flux == pytest.approx(1 - (math.sqrt(1 + 4e6) - 1) / 2e6, rel=1e-5)


@pytest.mark.parametrize(
    "reaction",
    [
        lambda u: math.exp(-u),
        lambda u: np.interp(u, [0, 1], [1, 0]),
        lambda u: max(u, 0),
        lambda u: np.exp(u),
    ],
)
def test_a_function_of_numbers_gets_a_message(reaction):
    with pytest.raises(TypeError, match=r"reaction must build a UFL expression: use ufl\.exp"):
        mean(stirred(reaction=reaction), 1)
    V = fem.functionspace(ff.unit_interval(2, SELF).mesh, ("P", 1))
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    with pytest.raises(TypeError, match="reaction must build a UFL expression"):
        ff.FormProblem(
            ff.Caputo(1), mass, mass, reaction=lambda u: reaction(u) * ufl.TestFunction(V) * ufl.dx
        )


def window(u):
    """Crossing it takes 0.4 and not 0.04."""
    return ufl.conditional(abs(u - 0.5) < 0.02, 0.1, 1.0)


def test_a_window_in_the_reaction_is_found():
    assert mean(stirred(reaction=window), 2) == pytest.approx(1.64, rel=1e-7)


def test_a_smooth_barrier_stops_the_solution():
    problem = stirred(reaction=lambda u: 1 - 1.5 * ufl.exp(-(((u - 1) / 0.02) ** 2)))
    assert mean(problem, 10) == pytest.approx(1 - 0.02 * math.sqrt(math.log(1.5)), rel=1e-8)


def barrier_by_tensors(u):
    z = ufl.as_vector([u - 1, 0]) / 0.02
    return 1 - 1.5 * ufl.exp(-ufl.dot(z, ufl.Identity(2) * z))


def barrier_from_a_potential(u):
    w = ufl.variable(u)
    return ufl.diff(w - 0.015 * math.sqrt(math.pi) * ufl.erf((w - 1) / 0.02), w)


@pytest.mark.parametrize("reaction", [barrier_by_tensors, barrier_from_a_potential])
@pytest.mark.slow
def test_so_it_does_however_it_is_written(reaction):
    found = mean(stirred(reaction=reaction), 10, tol=1e-5)
    assert found == pytest.approx(1 - 0.02 * math.sqrt(math.log(1.5)), rel=1e-5)


def test_a_feature_may_lie_where_a_function_says():
    problem = stirred(initial=0.1)
    centre = fem.Function(fem.functionspace(problem.domain.mesh, ("DG", 0)))
    centre.x.array[:] = 3

    def rate(u, exp=ufl.exp, ln=ufl.ln, centre=centre):
        return 1 - 1.2 * exp(-((ln(u / centre) / 0.005) ** 2))

    root = optimize.brentq(rate, 2.9, 3, (np.exp, np.log, 3))
    problem = ff.Problem(problem.domain, ff.Caputo(1), initial=0.1, reaction=rate, boundary=ff.Neumann(0))
    assert mean(problem, 30, tol=1e-6) == pytest.approx(root, rel=1e-6)


def batch_gap(comm):
    """Between all stages in one pass, and one at a time."""
    walls = {
        "left": ff.Dirichlet(ff.Separable(np.cos, 1)),
        "top": ff.Neumann(ff.Nonlinear(lambda u: -(u**4))),
    }
    terms = {"reaction": saturating, "diffusivity": ff.Nonlinear(lambda u: 1 + u**2), "boundary": walls}
    gaps = []
    for degree in (1, 3):
        system = System(ff.Problem(ff.unit_square(3, comm), ff.Caputo(0.5), **terms), ff.Galerkin(degree), {})
        states = 2 + np.random.default_rng(comm.rank).random((3, system.size))
        times = np.array([0.1, 0.2, 0.3])
        single = np.array([system.nonlinear.vector(w, t) for w, t in zip(states, times, strict=True)])
        gaps.append(np.abs(system.nonlinear.stage_vectors(states, times, states[0]) - single).max(initial=0))
    return comm.allreduce(max(gaps), MPI.MAX)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_any_ranks(ranks):
    oxygen, delayed, gap = json.loads(mpirun(ranks, __file__).stdout)
    assert oxygen == pytest.approx(steady_mean(saturating), rel=2e-3)
    assert delayed == pytest.approx(1.64, rel=1e-2)
    assert gap < 1e-11


def test_other_numbers_need_no_other_kernel(tmp_path):
    code = """if True:
        import pathlib, fracfem as ff, ufl
        from dolfinx import fem
        line = ff.unit_interval(8)
        V = fem.functionspace(line.mesh, ("P", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        for k in (1.5, 1.6, 3):
            swelling = ff.Nonlinear(lambda u: k + u**2)
            terms = {"reaction": lambda u: k * u / (k + 7 + u), "diffusivity": swelling}
            ff.solve(ff.Problem(line, ff.Caputo(0.8), initial=0.2, **terms), 1, method=ff.BDF(1, 10))
            ff.solve(ff.FormProblem(ff.Caputo(0.8), u * v * ufl.dx, k * u * v * ufl.dx), 1)
            print(len(list(pathlib.Path().rglob("*.so"))))"""
    environment = ENVIRONMENT | {"XDG_CACHE_HOME": os.fspath(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path, text=True)
    first, *later = printed.split()
    assert int(first) > 0
    assert later == [first, first]


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    found = [
        mean(slab(world, reaction=saturating), 10, tol=1e-3),
        mean(stirred(1, world, reaction=window), 2, tol=1e-2),
    ]
    batches._CELLS_WORTH_A_KERNEL = 0
    found.append(batch_gap(world))
    if world.rank == 0:
        print(json.dumps(found))
