"""The true error is below `tol` on random problems. As a script, this runs any range of seeds.

From the seed 500 on, they are fronts, terms of a limited range and flashes, in turn.
"""

import sys
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.polynomial import Polynomial

import fracfem as ff
from oracles import ml
from volterra import Column, times

pytestmark = pytest.mark.slow


def random_column(random):
    kind = random.choice(["linear", "logistic", "bistable", "cubic"])
    alpha = float(random.choice([1, random.uniform(0.1, 1), random.uniform(0.1, 1), random.uniform(1, 1.9)]))
    # A wave keeps ringing at the frequency of its reaction, so there a stiff one only makes the run long.
    stiffness = 10 ** random.uniform(0, 4 if alpha <= 1 else 1.5)
    threshold = random.uniform(0.2, 0.6)
    reaction = stiffness * Polynomial(
        {
            "linear": [0, -random.integers(2)],
            "logistic": [0, 1, 0, -1],
            "bistable": [0, -threshold, 1 + threshold, -1],
            "cubic": [0, 0, 0, -1],
        }[kind]
    )
    has_flow = alpha <= 1 and random.random() < 0.3
    peclet = random.choice([500, *10 ** random.uniform(0.5, 2.7, 4)])
    cells = max(int(np.ceil(peclet / 2)), 8) if has_flow else int(random.integers(6, 17))
    scale = 1 / peclet if has_flow else 10 ** random.uniform(-1.5, 0)
    if kind != "linear":  # The mesh resolves the fronts.
        reaction *= min(1, 4 * scale * cells**2 / stiffness) if random.random() < 0.7 or has_flow else 1
    jumps = np.sort(random.uniform(0.02, 0.95, random.integers(3)))
    levels, ageing = random.uniform(0, 2, 3), random.choice([0, 0, 3])

    def switched(t):
        return levels[np.searchsorted(jumps, t)]

    return Column(
        alpha,
        cells,
        lambda t: scale * (1 + ageing * t),
        edge=int(random.integers(1, cells)),
        height=float(random.choice([1, 0.01, 0.7])),
        background=float(random.choice([0, 0.1])),
        rate=float(alpha > 1) * random.integers(2),
        velocity=float(has_flow),
        reaction=reaction.trim(),
        source=switched if len(jumps) and not has_flow else None,
        inlet=switched if has_flow else None,
        is_held=not has_flow and random.random() < 0.5,
        jumps=tuple(jumps),
    )


def random_order(random):
    return float(random.choice([1, random.uniform(0.3, 1)]))


def random_front(random):
    """It enters an unstable state, in which an error would grow by up to e⁴⁰."""
    alpha = random_order(random)
    rate = random.uniform(10, 40) ** alpha
    cells = int(random.integers(60, 140))
    diffusivity = rate * (random.uniform(1.2, 2) / cells) ** 2
    reaction = rate * Polynomial([[0, 1, -1], [0, 1, 0, -1]][random.integers(2)])
    height = float(random.choice([1, 0.01]))
    return Column(alpha, cells, lambda t: diffusivity, int(random.integers(2, 9)), height, reaction=reaction)


class Uptake:
    """`−rate u / (half + u)` or `−rate u^power`, clipped below 0 as docs/models.md says."""

    def __init__(self, rate, half=None, power=None):
        self.rate, self.half, self.power, self.coef = rate, half, power, np.array([rate / (half or 1)])

    def denominator(self, u):
        """With its slope."""
        bend = np.tanh(np.minimum(4 * u / self.half + 1, 0))
        return np.where(bend < 0, self.half * (3 + bend) / 4, self.half + u), 1 - bend**2

    def __call__(self, u):
        if self.half:
            return -self.rate * u / self.denominator(u)[0]
        return -self.rate * np.maximum(u, 0) ** self.power

    def slope(self, u):
        if self.half:
            denominator, slope = self.denominator(u)
            return -self.rate * (denominator - u * slope) / denominator**2
        return -self.rate * self.power * np.maximum(u, 0) ** (self.power - 1)

    def degree(self):
        return 2

    def deriv(self):
        return self.slope

    def of(self, u):
        return -self.rate * (u / (self.half + u) if self.half else u**self.power)


def random_uptake(random):
    cells = int(random.integers(6, 13))
    shape = (
        {"half": 10 ** random.uniform(-2, -1)}
        if random.random() < 0.5
        else {"power": random.uniform(1.2, 2.8)}
    )
    uptake = Uptake(10 ** random.uniform(-0.5, 0.7), **shape)
    diffusivity = 10 ** random.uniform(-2, 0)
    edge = int(random.integers(1, cells))
    return Column(
        random_order(random), cells, lambda t: diffusivity, edge, 1.0, reaction=uptake, source=lambda t: 0.1
    )


def random_flash(random):
    """Of absorption or of diffusion, at the start or later, or else a singular start."""
    alpha = random_order(random)
    start = float(random.choice([0, random.uniform(0.05, 0.9)]))
    duration = 10 ** random.uniform(-8, -3)
    dose = random.uniform(0.1, 3)
    kind = random.integers(3)

    def flash(t):
        return dose / duration**alpha * np.exp(-(t - start) / duration) if t >= start else 0.0

    def singular(t):
        return dose * t ** (-0.3 * alpha) if t else 0.0

    return Column(
        alpha,
        int(random.integers(6, 17)),
        (lambda t: 0.01 + 0.1 * flash(t)) if kind == 0 else lambda t: 0.05,
        edge=3,
        height=1.0,
        background=0.1,
        absorption=[None, flash, singular][kind],
        jumps=(start,) if start and kind < 2 else (),
    )


def problem_of(column, is_separable, is_flash):
    domain = ff.unit_interval(column.cells, MPI.COMM_SELF)
    c = fem.Constant(domain.mesh, np.r_[column.reaction.coef, np.zeros(4)][:4])

    def reaction(u):
        if isinstance(column.reaction, Uptake):
            return column.reaction.of(u)
        return u * (c[1] + u * (c[2] + u * c[3]))

    def in_time(factor):
        # A flash is shorter than the scan's spacing, so its start is declared.
        declared = column.jumps if is_flash else ()
        return ff.Separable(factor, 1, declared) if is_separable or declared else lambda x, t: factor(t)

    varies = len({column.diffusivity(t) for t in (0, 1, *column.jumps)}) > 1
    boundary = {"left": ff.Robin(1, in_time(column.inlet))} if column.inlet else ff.Neumann(0)
    return ff.Problem(
        domain,
        ff.Caputo(column.alpha),
        initial=lambda x: column.background + column.height * (x[0] < column.edge / column.cells),
        initial_rate=column.rate if column.alpha > 1 else None,
        diffusivity=in_time(column.diffusivity) if varies else column.diffusivity(0),
        velocity=column.velocity,
        source=in_time(column.source) if column.source else 0,
        absorption=in_time(column.absorption) if column.absorption else 0,
        reaction=reaction if column.reaction.degree() else None,
        boundary=None if column.is_held else boundary,
    )


def values_of(solution, outputs):
    order = np.argsort(solution.at(1).function_space.tabulate_dof_coordinates()[:, 0])
    return np.array([solution.at(t).x.array[order] for t in outputs])


def error_over_tol(seed):
    """Below a millionth of the peak, the reference has lost too many digits to judge."""
    random = np.random.default_rng(seed)
    draw = random_column if seed < 500 else [random_front, random_uptake, random_flash][seed % 3]
    # The clipped terms are not smooth, which makes a tight reference slow.
    column, tol = draw(random), 10.0 ** -random.integers(3, 7 if draw is random_uptake else 9)
    outputs = np.sort(np.r_[10 ** random.uniform(-2, 0, 3), 1])
    problem = problem_of(column, is_separable=random.random() < 0.85, is_flash=draw is random_flash)
    solution = ff.solve(problem, outputs, tol=tol, method=ff.AdaptiveSteps())
    exact, peaks = column.solve(outputs, accuracy=1e-11 if draw is random_front else min(tol / 100, 1e-8))
    sizes = np.maximum(column.norm(exact), peaks * max(1e-6, 1e-12 / tol))
    return (column.norm(values_of(solution, outputs) - exact) / sizes).max() / tol


@pytest.mark.parametrize("alpha", [0.1, 0.7, 1.9])
def test_the_reference_matches_mittag_leffler(alpha):
    column = Column(alpha, 2, lambda t: 0.5, edge=2, height=1, is_held=True)
    rate = 0.5 * times(column.laplacian, column.initial)[1] / times(column.mass, column.initial)[1]
    outputs = np.array([0.01, 1])
    assert column.solve(outputs)[0][:, 1] == pytest.approx(1.5 * ml(-rate * outputs**alpha, alpha), rel=1e-10)


@pytest.mark.parametrize("seed", [*range(3, 12), 27, 235, 286, *range(500, 506), 604, 615])
def test_the_true_error_is_below_tol(seed):
    assert error_over_tol(seed) < 1


class KinkedUptake(Uptake):
    def denominator(self, u):
        return np.maximum(self.half + u, self.half / 2), u > -self.half / 2

    def of(self, u):
        """The power gives the quotient the reference's three Gauss points."""
        return -self.rate * u * ufl.max_value(self.half + u, self.half / 2) ** -1.0


def test_a_kink_of_the_reaction_does_not_hide_the_error():
    column = random_uptake(np.random.default_rng(604))
    column = replace(column, reaction=KinkedUptake(column.reaction.rate, column.reaction.half))
    outputs = np.array([0.09643827, 0.70882881, 1])
    exact = column.solve(outputs, accuracy=1e-9)[0]
    for tol in (1e-5, 1e-6, 5e-7):
        solution = ff.solve(problem_of(column, is_separable=True, is_flash=False), outputs, tol=tol)
        assert (column.norm(values_of(solution, outputs) - exact) < tol * column.norm(exact)).all()


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", "The mesh is too coarse")  # Only the error in time is judged.
            print(seed, f"{error_over_tol(seed):.2g}", *(each.message for each in caught), flush=True)
