"""Exchange with a store, against the equations of the store itself, and the bounded symbols that it gives."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import fracfem as ff
from oracles import SELF, Modes, dense, inverse_laplace, rate, sine, sine_eigenvalue

INTERVAL, NODAL, MIDDLE = ff.unit_interval(8, SELF), ff.Galerkin(projection="interpolate"), ff.Probe(0.5)
VALUE = 0.3 * sine_eigenvalue(8)
TO_TOLERANCE = [ff.Krylov(), ff.AdaptiveSteps()]


def two_regions(share, k):
    return share * ff.Caputo(1) + (1 - share) * ff.Exchange(k)


def eigenmode(derivative, **data):
    return ff.Problem(INTERVAL, derivative, initial=sine, diffusivity=0.3, **data)


def mobile_amplitude(share, k, t):
    """β u′ + (1 − β) v′ = −λ u and v′ = k (u − v), from u = v = 1."""
    back = (1 - share) * k / share
    return linalg.expm(t * np.array([[-VALUE / share - back, back], [k, -k]]))[0].sum()


@pytest.mark.parametrize("method", TO_TOLERANCE, ids=repr)
@pytest.mark.parametrize(("share", "k"), [(0.6, 2.0), (0.01, 1e-3), (0.3, 1e4)])
def test_two_regions_match_their_matrix_exponential(method, share, k):
    times = [1e-4, 0.03, 1, 3]
    solution = ff.solve(eigenmode(two_regions(share, k)), times, space=NODAL, method=method)
    assert solution.observe(MIDDLE) == pytest.approx([mobile_amplitude(share, k, t) for t in times], rel=1e-8)


@pytest.mark.parametrize("method", [*TO_TOLERANCE, ff.BDF(5, 600, history="compressed")], ids=repr)
def test_a_column_with_two_regions_matches_the_coupled_system(method):
    ends = {"left": ff.Dirichlet(1)}
    column = ff.Problem(INTERVAL, two_regions(0.4, 3), diffusivity=0.1, velocity=[1], boundary=ends)
    system = Modes(column).system
    mass, stiffness = dense(system.mass), dense(system.stiffness_at(0.0))
    steady, one = linalg.solve(stiffness, system.load.at(0.0)), np.eye(len(mass))
    back = 0.6 * 3 / 0.4 * one
    matrix = np.block([[-linalg.solve(mass, stiffness) / 0.4 - back, back], [3 * one, -3 * one]])
    exact = steady - (linalg.expm(matrix) @ np.r_[steady, steady])[: len(mass)]
    found = ff.solve(column, 1, method=method).at(1).x.array
    assert found == pytest.approx(system.nodal_values(exact, 1.0), abs=1e-8)


@pytest.mark.parametrize("history", ["full", "compressed"])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("derivative", "symbol"),
    [
        (two_regions(0.6, 2), lambda z: 0.6 * z + 0.8 * z / (z + 2)),
        (ff.Caputo(0.5) + ff.Exchange(300), lambda z: z**0.5 + 300 * z / (z + 300)),
        (ff.CaputoFabrizio(0.7), lambda z: z / (0.3 * z + 0.7)),
    ],
)
def test_bdf_keeps_its_order(derivative, symbol, order, history):
    exact = inverse_laplace(lambda z: symbol(z) / (z * (symbol(z) + VALUE)), 1)
    methods = [ff.BDF(order, steps, history=history) for steps in (80, 160)]
    found = [ff.solve(eigenmode(derivative), 1, space=NODAL, method=m).observe(MIDDLE)[0] for m in methods]
    assert rate(np.abs(np.array(found) - exact)) == pytest.approx(order, abs=0.1)


def fabrizio_decay(values, order, t):
    """It starts from `1 / (1 + (1 − α) λ)`, not from 1."""
    jump = 1 / (1 + (1 - order) * values)
    return jump * np.exp(-order * values * jump * t)


@pytest.mark.parametrize("method", TO_TOLERANCE, ids=repr)
@pytest.mark.parametrize("order", [0.05, 0.6, 0.999])
def test_caputo_fabrizio_jumps_with_rough_data(method, order):
    source = ff.Separable(lambda t: t > 0.5, ff.PointDelta(0.7, 5))
    data = {"initial": ff.PointDelta(0.3), "source": source, "diffusivity": 0.3}
    problem = ff.Problem(ff.unit_interval(40, SELF), ff.CaputoFabrizio(order), **data)
    modes, times = Modes(problem), [1e-9, 0.1, 0.4999, 0.5 + 1e-9, 0.6, 2]
    solution = ff.solve(problem, times, method=method)
    for t in (*times, 0.01, 0.5001):
        exact = modes.initial * fabrizio_decay(modes.values, order, t)
        if t > 0.5:
            exact += modes.loads[0] * (1 - fabrizio_decay(modes.values, order, t - 0.5)) / modes.values
        assert modes.error(solution.at(t), exact) < 1e-8
    assert modes.error(solution.at(0), modes.initial) < 1e-13


@pytest.mark.parametrize("method", [*TO_TOLERANCE, ff.BDF(5, 400)], ids=repr)
@pytest.mark.parametrize(
    ("derivative", "symbol"),
    [
        (two_regions(0.6, 2), lambda z: 0.6 * z + 0.8 * z / (z + 2)),
        (ff.CaputoFabrizio(0.7), lambda z: z / (0.3 * z + 0.7)),
    ],
)
def test_the_flux_is_that_of_the_continuous_problem(method, derivative, symbol):
    """The slab starts at 1, and its faces are held at 3."""

    def outflow(z):
        root = (symbol(z) / 0.3) ** 0.5
        return -4 * 0.3 * root * (np.e**root - 1) / (np.e**root + 1) / z

    problem = ff.Problem(INTERVAL, derivative, initial=1, diffusivity=0.3, boundary=ff.Dirichlet(3))
    found = ff.solve(problem, [0.25, 1], space=ff.Galerkin(4), method=method).observe(ff.Flux())
    assert found == pytest.approx([inverse_laplace(outflow, t) for t in (0.25, 1)], rel=1e-6)


@pytest.mark.parametrize("start", [3.0, 30.0])
def test_a_reaction_takes_part_in_the_jump(start):
    """`2 (u − v) = −u³` holds at each t > 0, and `v′ = u − v`."""

    def mobile(v):
        return optimize.brentq(lambda u: 2 * (u - v) + u**3, 0, start, xtol=1e-15)

    times = [1e-8, 0.3, 2]
    store = integrate.solve_ivp(
        lambda t, v: mobile(v[0]) - v, (0, 2), [start], "DOP853", times, rtol=1e-12, atol=1e-14
    )
    box = {"initial": start, "boundary": ff.Neumann(0), "reaction": lambda u: -(u**3)}
    solution = ff.solve(ff.Problem(INTERVAL, ff.CaputoFabrizio(0.5), **box), times)
    assert solution.observe(MIDDLE) == pytest.approx([mobile(v) for v in store.y[0]], rel=1e-8)


@pytest.mark.filterwarnings("error:The steps do not resolve")
@pytest.mark.parametrize(
    ("t", "warning"), [(0.02, "do not resolve"), (0.035, "do not resolve"), (0.515, "from a jump of u")]
)
def test_bdf_warns_of_an_output_beside_a_jump(t, warning):
    problem = eigenmode(ff.CaputoFabrizio(0.5), source=ff.Separable(lambda t: t > 0.503, 1))
    with pytest.warns(ff.AccuracyWarning, match=warning):
        ff.solve(problem, [t, 1], method=ff.BDF(3, 100))
    ff.solve(problem, [0.03, 0.51, 0.555, 1], method=ff.BDF(3, 100))


def test_other_methods_refuse_a_store_by_name():
    with pytest.raises(ValueError, match=r"L1 cannot take an Exchange.*Krylov, AdaptiveSteps, BDF"):
        ff.solve(eigenmode(two_regions(0.5, 1)), 1, method=ff.L1(10))
    with pytest.raises(ValueError, match="an Exchange or CaputoFabrizio"):
        ff.ExactSolution(eigenmode(ff.CaputoFabrizio(0.5)))
