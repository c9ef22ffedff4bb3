"""Time to a true error where steps or advection are needed, beside SciPy's Radau and pycaputo.

All contenders get the same system, with a lumped mass, and each time includes its assembly. The floor is that
set-up plus our factorisations and linear solves alone.
"""

import time
import tracemalloc
from functools import partial
from typing import NamedTuple

import numpy as np
from baselines import pycaputo_on_grid
from common import OUTPUT, report, report_ratio
from matplotlib.figure import Figure
from scipy_radau import scipy_radau

import fracfem as ff
from fracfem.space.system import System

GOAL, SPACE = 1e-6, ff.LumpedMass()


def allen_cahn(n):
    def square(x):
        return np.where(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25, 0.8, -0.4)

    data = {"diffusivity": 0.01, "reaction": lambda u: 4 * (u - u**3), "boundary": ff.Neumann(0)}
    return ff.Problem(ff.unit_square(n), ff.Caputo(0.6), initial=square, **data)


def tracer():
    inlet = {"left": ff.Robin(1, ff.Separable(lambda t: t < 0.5, 1, breakpoints=[0.5]))}
    return ff.Problem(
        ff.unit_interval(200), ff.Caputo(0.8), diffusivity=1 / 200, velocity=[1], boundary=inlet
    )


class Row(NamedTuple):
    method: str
    setting: float
    error: float
    seconds: float
    solves: float
    floor: float


class Example:
    def __init__(self, title, problem, times, jumps=()):
        self.title, self.problem, self.times, self.jumps, self.rows = title, problem, times, jumps, []
        self.system, self.runs = System(problem, SPACE, {}), {}
        self.exact = self.ours(None, 1e-9)[0]
        print(f"\n{title}\n{'method':16}{'setting':>9}{'error':>9}{'seconds':>9}{'solves':>8}{'floor':>9}")

    def ours(self, method, tol):
        solution = ff.solve(self.problem, self.times, space=SPACE, method=method, tol=tol)
        stats, states = solution.stats, [solution.at(t).x.array[self.system.free] for t in self.times]
        return (
            np.array(states),
            stats.linear_solves,
            stats.setup_seconds + stats.factor_seconds + stats.solve_seconds,
        )

    def scipy(self, rtol):
        return *scipy_radau(System(self.problem, SPACE, {}), self.times, rtol, self.jumps), np.nan

    def pycaputo(self, steps):
        return *pycaputo_on_grid(System(self.problem, SPACE, {}), self.times, steps, self.jumps), np.nan

    def climb(self, name, run, settings):
        """Tighten the setting until the goal is met. Gives that run, or None."""
        for setting in settings:
            started = time.perf_counter()
            states, solves, floor = run(setting)
            seconds = time.perf_counter() - started
            error = (self.system.norms(states - self.exact) / self.system.norms(self.exact)).max()
            self.rows.append(Row(name, setting, error, seconds, solves, floor))
            print("{:16}{:9.2g}{:9.1e}{:9.3f}{:8.0f}{:9.3f}".format(*self.rows[-1]), flush=True)
            if error <= GOAL:
                return partial(run, setting)
        return None


def draw(examples):
    figure = Figure(figsize=(9, 3.8), dpi=100, layout="constrained")
    colours = {"AdaptiveSteps": "C0", "Krylov": "C1", "SciPy Radau": "k", "pycaputo": "C7"}
    for axes, example in zip(figure.subplots(1, 2, sharey=True), examples, strict=True):
        for name, colour in colours.items():
            if rows := [row for row in example.rows if row.method == name]:
                _, _, errors, seconds, _, floors = zip(*rows, strict=True)
                axes.loglog(seconds, errors, "o-", markersize=4, color=colour, label=name)
                if np.isfinite(floors).all():
                    axes.loglog(floors, errors, ":", color=colour, label="its floor")
        axes.set(title=example.title, xlabel="seconds")
        axes.tick_params(which="minor", labelbottom=False)
    figure.axes[0].set_ylabel("relative L² error in time")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(OUTPUT / "adaptive.png")


def peak_memory(periods):
    """Of the arrays in a solve whose steps grow with the periods of its source."""
    source = ff.Separable(lambda t: np.sin(2 * np.pi * periods * t), 1)
    problem = ff.Problem(ff.unit_square(48), ff.Caputo(0.6), source=source)
    tracemalloc.start()
    ff.solve(problem, np.linspace(0.01, 1, 40) - 1e-3, method=ff.AdaptiveSteps(), tol=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def beside_the_solves(degree):
    """Allen–Cahn from a disc, whose edge is a front into the unstable state 0."""
    problem = ff.Problem(
        ff.unit_square(128 // degree),
        ff.Caputo(0.7),
        initial=lambda x: 1.0 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.2**2),
        diffusivity=0.02,
        reaction=lambda u: 8 * (u - u**3),
    )
    runs = [ff.solve(problem, [0.1, 1], space=ff.Galerkin(degree), tol=1e-6).stats for _ in range(4)][1:]
    ratios = [run.total_seconds / (run.factor_seconds + run.solve_seconds) for run in runs]
    what = f"Allen–Cahn from a disc, {runs[0].unknowns} unknowns of degree {degree}"
    report(f"{what}, solves", runs[0].linear_solves, at_most=700)
    spread = f"median of 3 from {min(ratios):.3g} to {max(ratios):.3g}"
    report(
        f"{what}, time over that of its factorisations and solves, {spread}", np.median(ratios), at_most=6.5
    )


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    tolerances, times = 10 ** -np.arange(2, 9, 0.5), np.array([0.01, 0.1, 1])
    phases = Example("Allen–Cahn in 2D, 16,129 unknowns", allen_cahn(126), times)
    ours = phases.climb("AdaptiveSteps", partial(phases.ours, ff.AdaptiveSteps()), tolerances[::2])
    theirs = phases.climb("SciPy Radau", phases.scipy, tolerances[2:])
    report_ratio("Allen–Cahn, SciPy over AdaptiveSteps", theirs, ours, repeats=3, at_least=1)
    large = partial(ff.solve, allen_cahn(400), times, space=SPACE, tol=ours.args[-1])
    report_ratio("Allen–Cahn, ten times the unknowns", large, ours, repeats=3, at_most=15)

    column = Example("Tracer pulse, Péclet number 200", tracer(), np.arange(1, 11) * 0.3, jumps=[0.5])
    krylov = column.climb("Krylov", partial(column.ours, ff.Krylov()), tolerances[::2])
    adaptive = column.climb("AdaptiveSteps", partial(column.ours, ff.AdaptiveSteps()), tolerances[::2])
    theirs = column.climb("SciPy Radau", column.scipy, tolerances[2:])
    column.climb("pycaputo", column.pycaputo, [300, 1200, 4800])
    report_ratio("Tracer, SciPy over Krylov", theirs, krylov)
    report_ratio("Tracer, SciPy over AdaptiveSteps", theirs, adaptive)
    report("Memory for ten times the steps", peak_memory(200) / peak_memory(20), at_most=1.2)
    draw([phases, column])
    for degree in (1, 2):
        beside_the_solves(degree)


if __name__ == "__main__":
    main()
