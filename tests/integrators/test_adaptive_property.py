"""The true error is below `tol` on random problems. As a script, this runs any range of seeds."""

import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest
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


def problem_of(column, is_separable):
    domain = ff.unit_interval(column.cells, MPI.COMM_SELF)
    c = fem.Constant(domain.mesh, np.r_[column.reaction.coef, np.zeros(4)][:4])

    def in_time(factor):
        return ff.Separable(factor, 1) if is_separable else lambda x, t: factor(t)

    varies = column.diffusivity(1) != column.diffusivity(0)
    boundary = {"left": ff.Robin(1, in_time(column.inlet))} if column.inlet else ff.Neumann(0)
    return ff.Problem(
        domain,
        ff.Caputo(column.alpha),
        initial=lambda x: column.background + column.height * (x[0] < column.edge / column.cells),
        initial_rate=column.rate if column.alpha > 1 else None,
        diffusivity=in_time(column.diffusivity) if varies else column.diffusivity(0),
        velocity=column.velocity,
        source=in_time(column.source) if column.source else 0,
        reaction=(lambda u: u * (c[1] + u * (c[2] + u * c[3]))) if column.reaction.degree() else None,
        boundary=None if column.is_held else boundary,
    )


def error_over_tol(seed):
    """Below a millionth of the peak, the reference has lost too many digits to judge."""
    random = np.random.default_rng(seed)
    column, tol = random_column(random), 10.0 ** -random.integers(3, 9)
    outputs = np.sort(np.r_[10 ** random.uniform(-2, 0, 3), 1])
    problem = problem_of(column, is_separable=random.random() < 0.85)
    solution = ff.solve(problem, outputs, tol=tol, method=ff.AdaptiveSteps())
    exact, peaks = column.solve(outputs, accuracy=min(tol / 100, 1e-8))
    order = np.argsort(solution.at(1).function_space.tabulate_dof_coordinates()[:, 0])
    computed = np.array([solution.at(t).x.array[order] for t in outputs])
    sizes = np.maximum(column.norm(exact), peaks * max(1e-6, 1e-12 / tol))
    return (column.norm(computed - exact) / sizes).max() / tol


@pytest.mark.parametrize("alpha", [0.1, 0.7, 1.9])
def test_the_reference_matches_mittag_leffler(alpha):
    column = Column(alpha, 2, lambda t: 0.5, edge=2, height=1, is_held=True)
    rate = 0.5 * times(column.laplacian, column.initial)[1] / times(column.mass, column.initial)[1]
    outputs = np.array([0.01, 1])
    assert column.solve(outputs)[0][:, 1] == pytest.approx(1.5 * ml(-rate * outputs**alpha, alpha), rel=1e-10)


@pytest.mark.parametrize("seed", [*range(3, 12), 27, 235])
def test_the_true_error_is_below_tol(seed):
    assert error_over_tol(seed) < 1


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", "The mesh is too coarse")  # Only the error in time is judged.
            print(seed, f"{error_over_tol(seed):.2g}", *(each.message for each in caught), flush=True)
