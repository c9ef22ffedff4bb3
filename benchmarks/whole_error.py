"""The time to a true error, in space and time together: adapted meshes beside uniform ones of degree 1 and 2.

Uniform meshes are measured against the sine series of `ExactSolution`. That cannot follow cells as small as
the adapted ones, so those are measured against the same solution as a series of images, in tests/heat.py.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

from common import GAMMA, report, report_ratio, timed

import fracfem as ff

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import heat

warnings.filterwarnings("ignore", "The mesh is too coarse")
ALPHA, POINT = 0.5, (0.31, 0.43)


def problem(initial, n=8):
    return ff.Problem(ff.unit_square(n), ff.Caputo(ALPHA), initial=initial)


def row(name, solution, error, seconds):
    print(f"  {name:<26}{solution.stats.unknowns:>10}{error:>12.1e}{seconds:>10.2f}", flush=True)


def adapted(initial, times, space_tol, kernel, poles):
    solution, seconds = timed(lambda: ff.solve(problem(initial), times, space_tol=space_tol))
    error = max(
        heat.relative_error(solution.at(t), heat.subordinated(kernel, ALPHA, t), poles, 2) for t in times
    )
    row(f"space_tol={space_tol:g}, {solution.stats.meshes} meshes", solution, error, seconds)
    return solution, error, seconds


def uniform(initial, times, target, degree, sides):
    """The time of the first mesh that meets the target.

    For a point mass none that fits in a benchmark does. Its error falls like h, at any degree, so the time of
    the last mesh is scaled by the unknowns that it lacks. Solving scales worse than that.
    """
    exact = ff.ExactSolution(problem(initial))
    for n in (side // degree for side in sides):
        options = {"space": ff.Galerkin(degree), "tol": target / 100}
        solution, seconds = timed(
            lambda n=n, options=options: ff.solve(problem(initial, n), times, **options)
        )
        error = exact.error(solution, times[0], relative=True)  # The first time is the worst.
        row(f"degree {degree}, n = {n}", solution, error, seconds)
        if error <= target:
            return seconds
    seconds *= (error / target) ** 2
    print(f"  {'  extrapolated':<36}{target:>12.1e}{seconds:>10.2f}")
    return seconds


def compare(name, initial, times, kernel, poles, space_tols, sides, most_unknowns, speed_up=None):
    """Uniform meshes, with `sides` nodes a side, aim at the first of `space_tols`."""
    print(f"\n{name}, t = {times}\n  {'':<26}{'unknowns':>10}{'true error':>12}{'seconds':>10}")
    runs = [adapted(initial, times, space_tol, kernel, poles) for space_tol in space_tols]
    best = min(uniform(initial, times, space_tols[0], degree, sides) for degree in (1, 2))
    report(f"Uniform over adaptive at {space_tols[0]:g}", best / runs[0][2], at_least=speed_up)
    report(f"Unknowns for {space_tols[-1]:g}", runs[-1][0].stats.unknowns, at_most=most_unknowns)
    for space_tol, (solution, error, _) in zip(space_tols, runs, strict=True):
        report(f"True error for {space_tol:g}", error, at_most=space_tol)
        degree = solution.at(0).function_space.element.basix_element.degree
        report_ratio(
            f"The loop for {space_tol:g} over a solve on its last mesh",
            partial(ff.solve, problem(initial), times, space_tol=space_tol),
            partial(ff.solve, solution.problem, times, space=ff.Galerkin(degree), tol=space_tol / 100),
            repeats=3,
            at_most=5,
        )


spike = ff.PointDelta(POINT)
compare("A point mass", spike, [0.001, 0.01], heat.product(*POINT), [POINT], (1e-3, 1e-4), (512,), 30_000, 10)
compare("δ_Γ", GAMMA, [0.001, 0.01, 0.1], heat.square_line(), [], (1e-4, 1e-6), (32, 64, 128, 256), 60_000)
