"""Random systems in users' forms, against dense references. As a script, it runs a range of seeds."""

import sys
import warnings

import numpy as np
import pytest
import weak_forms
from dolfinx import fem
from ufl import TestFunction as Test
from ufl import dx, inner
from weak_forms import FAMILIES, DenseSolution, arguments, dense, function, part_norms, unrolled

import fracfem as ff
from oracles import ml


def error_over_tol(solution, exact, tol):
    """That of the worst part and time. `tol` ends where a part has decayed to a millionth."""
    V = solution.problem.function_space
    computed = np.array([solution.at(t).x.array for t in (0, *solution.times)])
    sizes = part_norms(V, exact)
    floors = np.maximum.accumulate(part_norms(V, computed))[1:] * max(1e-6, 1e-12 / tol)
    return (part_norms(V, computed[1:] - exact) / np.maximum(sizes, floors)).max() / tol


def random_case(seed):
    """Gives the solution, the exact values and `tol`."""
    random = np.random.default_rng(seed)
    V, mass, stiffness, held = FAMILIES[seed % len(FAMILIES)](random.uniform(0.3, 3))
    order = random.choice([1, round(random.uniform(0.1, 1), 2), round(random.uniform(0.1, 1.9), 2)])
    masses = {1: mass}
    if random.random() < 0.25:
        weight = function(fem.functionspace(V.mesh, ("DG", 0)), 0)
        weight.x.array[:] = random.uniform(0.2, 2, len(weight.x.array))
        masses[2] = weight * inner(*arguments(V)) * dx
    reference = DenseSolution(order / len(masses), masses, stiffness, unrolled(V, held))

    def field():
        return function(V, random.standard_normal(len(reference.matrices[0])))

    initial = field()
    given = {"initial": initial}
    data = {}
    if order > 1 and random.random() < 0.5:
        given["initial_rate"] = field()
        data["rate"] = given["initial_rate"].x.array
    if random.random() < 0.5:
        p = random.choice([0, 0.5, 2])
        load = inner(field(), Test(V)) * dx
        given["load"] = ff.Separable(lambda t: t**p, load) if p else load
        data["load"] = p, dense(load)
    if len(held):
        q = random.choice([0, 1, 2.5])
        values = field() if random.random() < 0.7 else function(V, 0)
        bc = fem.dirichletbc(values, held)
        given["bcs"] = [ff.Separable(lambda t: t**q, bc) if q else bc]
        data["boundary"] = q, values.x.array

    # The run ends before a mode has grown by e⁸, or has kept its size for more than 100 radians.
    end = 10 ** random.uniform(-1, 1)
    for z in reference.exponents:
        if z.real * end > -20:
            end = min(end, 100 / abs(z), 8 / z.real if z.real > 0 else np.inf)
    times = end * np.array([10 ** random.uniform(-3, -1), 0.37, 1])
    derivatives = [ff.Caputo(k * reference.unit) for k in masses]
    problem = ff.FormProblem(derivatives, list(masses.values()), stiffness, **given)
    tol = 10 ** random.uniform(-8, -3)
    return ff.solve(problem, times, tol=tol), [reference(t, initial.x.array, **data) for t in times], tol


def test_the_reference_solves_a_scalar_equation_of_two_orders():
    """`(∂ + 3 ∂^½)(u − 1) + 2u = 0` has the transform `(2/(s + 1) − 1/(s + 2)) / s`, where s = √z."""
    V = fem.functionspace(weak_forms.rod(1), ("DG", 0))
    product = inner(*arguments(V)) * dx
    reference = DenseSolution(0.5, {1: 3 * product, 2: product}, 2 * product, [])
    assert reference(1, np.ones(1)) == pytest.approx(2 * ml(-1, 0.5) - ml(-2, 0.5), rel=1e-12)


@pytest.mark.parametrize("seed", [*range(32), 309, 464])
def test_the_true_error_is_below_tol(seed):
    assert error_over_tol(*random_case(seed)) < 1


@pytest.mark.parametrize(
    ("family", "order", "end", "method"),
    [
        (weak_forms.opposite_signs, 1, 30, "Krylov"),
        (weak_forms.indefinite, 0.7, 1, "AdaptiveSteps"),
        (weak_forms.rotating, 0.9, 1, "AdaptiveSteps"),
        (weak_forms.streamline_upwind, 0.5, 1, "AdaptiveSteps"),
        (weak_forms.conservative_drift, 0.5, 1, "AdaptiveSteps"),
    ],
)
def test_systems_that_break_the_assumptions_of_diffusion(family, order, end, method):
    V, mass, stiffness, held = family(1)
    reference = DenseSolution(order, {1: mass}, stiffness, held)
    initial = function(V, np.random.default_rng(0).random(len(reference.matrices[0])))
    bcs = [fem.dirichletbc(function(V, 0), held)]
    problem = ff.FormProblem(ff.Caputo(order), mass, stiffness, initial=initial, bcs=bcs)
    solution = ff.solve(problem, [end / 100, end])
    assert solution.stats.method.startswith(method)
    assert error_over_tol(solution, [reference(t, initial.x.array) for t in solution.times], 1e-8) < 1
    if method != "Krylov":
        with pytest.raises(
            ValueError, match=r"Krylov cannot take forms that are not symmetric.*AdaptiveSteps"
        ):
            ff.solve(problem, end, method=ff.Krylov())


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution, exact, tol = random_case(seed)
            stats = solution.stats
            ratio = error_over_tol(solution, exact, tol)
            messages = [each.message for each in caught]
            print(seed, f"{ratio:.2g}", stats.method, stats.linear_solves, *messages, flush=True)
