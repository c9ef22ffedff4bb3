"""`ConvolutionScheme` against the built-in schemes, a hand-made recurrence, and bad weights."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import fracfem as ff
from oracles import SELF, distance, grunwald_weights
from support import run_code

ROD = ff.Problem(ff.unit_interval(8, SELF), ff.Caputo(0.5), initial=1, source=2, diffusivity=0.2)


def bdf_weights(order):
    """The coefficients of δ(ζ)^α, by Miller's recurrence for the power of a polynomial."""
    delta = sum(np.polynomial.Polynomial([1, -1]) ** i / i for i in range(1, order + 1)).coef

    def weights(alpha, n):
        w = [delta[0] ** alpha]
        for m in range(1, n + 1):
            terms = (((alpha + 1) * k - m) * delta[k] * w[m - k] for k in range(1, min(m, order) + 1))
            w.append(sum(terms) / (m * delta[0]))
        return w

    return weights


def l1_weights(alpha, n):
    b = np.diff(np.r_[0, np.arange(1, n + 2) ** (1 - alpha)]) / special.gamma(2 - alpha)
    return np.diff(b, prepend=0)


def pairs(n):
    return [
        (ff.ConvolutionScheme(grunwald_weights, n, order=1), ff.BDF(1, n, history="full")),
        (ff.ConvolutionScheme(bdf_weights(2), n, [0.5]), ff.BDF(2, n, history="full")),
        (ff.ConvolutionScheme(bdf_weights(3), n, [11 / 12, -5 / 12]), ff.BDF(3, n, history="full")),
        (ff.ConvolutionScheme(l1_weights, n, [0.5], 1.5), ff.L1(n, history="full")),
    ]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"derivative": ff.Caputo(1)},
        {"derivative": ff.Caputo(1) + 2 * ff.Caputo(0.3) + ff.DistributedOrder(lambda a: a)},
        {"reaction": lambda u: -(u**3)},
    ],
)
def test_it_reproduces_the_schemes_whose_weights_it_is_given(change):
    problem = replace(ROD, **change)
    for methods in pairs(40):
        own, built_in = (ff.solve(problem, [0.71, 1], method=each) for each in methods)
        assert max(distance(own.at(t), built_in.at(t)) for t in (0.71, 1)) < 1e-12


@pytest.mark.parametrize("pair", range(4))
def test_a_long_run_is_compressed_without_loss(pair):
    own, built_in = (ff.solve(ROD, 1, method=each) for each in pairs(700)[pair])
    assert own.stats.history_vectors < 130
    assert distance(own.at(1), built_in.at(1)) < 1e-10


def test_weights_that_no_exponentials_fit_keep_their_history():
    def with_echo(alpha, n):
        weights = grunwald_weights(alpha, n)
        weights[[450, 451]] += 1e-6, -1e-6
        return weights

    n = 600
    box = replace(ROD, source=0, absorption=1, boundary=ff.Neumann(0))
    solution = ff.solve(box, 1, method=ff.ConvolutionScheme(with_echo, n))
    w = n**0.5 * with_echo(0.5, n)
    change = np.zeros(n + 1)
    for m in range(1, n + 1):
        change[m] = -(1 + w[m:0:-1] @ change[:m]) / (w[0] + 1)
    assert solution.stats.history_vectors == n
    assert solution.observe(ff.Average()) == pytest.approx(1 + change[-1], rel=1e-11)


def test_a_checkpoint_resumes_with_its_own_weights_only(tmp_path):
    def run(weights, **options):
        method = ff.ConvolutionScheme(weights, 600, **options)
        return ff.solve(ROD, 1, method=method, checkpoint=ff.Checkpoint(tmp_path / "run.ckpt", steps=550))

    whole = run(grunwald_weights)
    resumed = run(bdf_weights(1))
    assert resumed.stats.linear_solves == 50
    assert distance(resumed.at(1), whole.at(1)) < 1e-11
    with pytest.raises(ValueError, match="weights"):
        run(lambda alpha, n: grunwald_weights(alpha, n) + 1e-8 * (np.arange(n + 1) == 300))
    with pytest.raises(ValueError, match="scheme"):
        run(grunwald_weights, corrections=[0.5])


@pytest.mark.parametrize(
    ("weights", "error", "words"),
    [
        (lambda a, n: np.ones(n), ValueError, r"weights\(0.5, 10\) must give the 11 numbers"),
        (lambda a, n: np.ones((n + 1, 1)), ValueError, "shape"),
        (lambda a, n: 1 / np.arange(n + 1), ValueError, "infinite in row 0"),
        (lambda a, n: [1, np.nan, *np.ones(n - 1)], ValueError, "in row 1"),
        (lambda a, n: np.ones(n + 1, complex), TypeError, "complex"),
        (lambda a, n: [1j] * (n + 1), TypeError, "real numbers"),
        (lambda a, n: -grunwald_weights(a, n), ValueError, "positive w₀"),
        (lambda a, n: np.arange(n + 1), ValueError, "positive w₀"),
        (lambda a, n: (1 for _ in range(n + 1)), TypeError, "an array or a list.*generator"),
        (lambda a, n: None, TypeError, "an array or a list"),
        (lambda a, n: 1 / 0, ZeroDivisionError, r"ConvolutionScheme called weights\(0.5, 10\)"),
        (lambda n: np.ones(n), TypeError, r"\(alpha, n\)"),
        ([1, -1], TypeError, "must be a function"),
    ],
)
def test_bad_weights(weights, error, words):
    with pytest.raises(error, match=words):
        ff.solve(ROD, 1, method=ff.ConvolutionScheme(weights, 10))


@pytest.mark.parametrize(
    "options", [{"corrections": 0.5}, {"corrections": [[1], [2]]}, {"corrections": [np.nan]}, {"order": 0}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ff.ConvolutionScheme(grunwald_weights, 10, **options)


def times(polynomial):
    return lambda alpha, n: np.convolve(grunwald_weights(alpha, n), polynomial)[: n + 1]


WRONG = {
    "a factor": times([1.5]),
    "another order": lambda alpha, n: grunwald_weights(alpha + 0.2, n),
    "a sum that is not zero": lambda alpha, n: grunwald_weights(alpha, n) + 0.1 * (np.arange(n + 1) == 0),
    "a negative sum": lambda alpha, n: grunwald_weights(alpha, n) - 0.5 * (np.arange(n + 1) == 0),
    "a root at −2/3": times([0.4, 0.6]),
    "a root at 2/3": times([2, -3]),
    "a root at −1/100": times([0.01, 0.99]),
}


@pytest.mark.filterwarnings("error::fracfem.AccuracyWarning", "ignore:The mesh")
@pytest.mark.parametrize("steps", [60, 600])
@pytest.mark.parametrize("name", WRONG)
def test_an_inconsistent_or_unstable_scheme_is_not_silent(name, steps):
    problem = replace(ROD, source=0)
    with pytest.raises((ff.AccuracyWarning, ff.SolverError), match=r"consistent and stable|Step"):
        ff.solve(problem, 1, method=ff.ConvolutionScheme(WRONG[name], steps))


@pytest.mark.filterwarnings("error::fracfem.AccuracyWarning", "ignore:The mesh")
def test_an_instability_that_a_reaction_saturates_is_not_silent():
    problem = replace(ROD, source=0, reaction=lambda u: -(u**3))
    with pytest.raises(ff.AccuracyWarning, match="it is unstable"):
        ff.solve(problem, 1, method=ff.ConvolutionScheme(times([0.06, 3.66, 1.87, -4.59]), 60))


@pytest.mark.filterwarnings("error::fracfem.AccuracyWarning", "ignore:The mesh")
def test_a_consistent_and_stable_scheme_of_no_known_family_is_quiet():
    box = replace(ROD, source=0, absorption=1, diffusivity=1e-3, boundary=ff.Neumann(0))
    solution = ff.solve(box, 1, method=ff.ConvolutionScheme(times([1, 0.1, -0.1]), 400))
    assert solution.observe(ff.Average()) == pytest.approx(special.erfcx(1), rel=5e-3)


def test_its_value_and_its_errors_are_the_same_on_one_to_three_ranks():
    code = """
        import json
        from mpi4py import MPI
        import numpy as np
        from scipy.special import binom
        import fracfem as ff

        def weights(alpha, n):
            j = np.arange(n + 1)
            return (-1.0) ** j * (binom(alpha, j) + binom(alpha + 1, j) / 4 + binom(alpha + 2, j) / 10)

        def outcomes(comm):
            data = {"initial": 1, "absorption": 1, "boundary": ff.Neumann(0)}
            problem = ff.Problem(ff.unit_interval(6, comm), ff.Caputo(0.5), **data)
            method = ff.ConvolutionScheme(weights, 10, [0.5])
            value = ff.solve(problem, 1, method=method).observe(ff.Average())
            short_on_rank_0 = lambda alpha, n: weights(alpha, n - (comm.rank == 0))
            try:
                ff.solve(problem, 1, method=ff.ConvolutionScheme(short_on_rank_0, 10))
            except ValueError as error:
                return [value[0], str(error)]

        world = MPI.COMM_WORLD
        found = world.gather([outcomes(world), outcomes(world.Split(world.rank // 2))])
        if found:
            print(json.dumps(sum(found, [])))
    """
    values, messages = zip(*json.loads(run_code(3, code).stdout), strict=True)
    assert values == pytest.approx([0.4269016702] * 6, abs=1e-10)
    assert all("the 11 numbers" in message for message in messages)
