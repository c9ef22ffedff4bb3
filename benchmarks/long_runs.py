"""What a long run costs beyond its linear solves, and what a fit costs beyond one forward run."""

from functools import partial

import numpy as np
from common import GAMMA, report, report_ratio

import fracfem as ff


def stepping():
    problem = ff.Problem(ff.unit_square(128), ff.Caputo(0.5), initial=GAMMA)

    def run(order, steps):
        return ff.solve(problem, 0.1, method=ff.BDF(order, steps)).stats

    run(2, 10)  # Compiles the forms.
    for order in (2, 6):
        # Both times come from one run, so that a change in the machine's speed touches both alike.
        short, long = run(order, 1000), run(order, 10_000)
        what = f"BDF{order}, 10,000 steps ({long.total_seconds:.1f} s) over"
        report(f"{what} the time in their KSP solves", long.total_seconds / long.solve_seconds, at_most=1.5)
        report(f"{what} 1,000 steps", long.total_seconds / short.total_seconds, at_most=12)
        if order == 2:
            report(
                "BDF2, 100,000 steps over 10,000",
                run(2, 100_000).total_seconds / long.total_seconds,
                at_most=12,
            )


def fitting():
    domain, times, probe = ff.unit_square(318), np.geomspace(1e-3, 1, 40), ff.Probe((0.5, 0.5))

    def forward():
        solution = ff.solve(ff.Problem(domain, ff.Caputo(0.5), initial=GAMMA), times)
        return solution.stats, solution.observe(probe)

    stats, curve = forward()
    data = curve * (1 + 0.01 * np.random.default_rng(0).standard_normal(len(times)))
    for diffusivity in (0.1, 10):
        start = ff.Problem(domain, ff.Caputo(0.8), initial=GAMMA, diffusivity=diffusivity)
        fit = partial(ff.fit, start, times, data, observe=probe, vary=["order", "diffusivity"])
        what = f"A fit from diffusivity {diffusivity} with its check over one run, {stats.unknowns} unknowns"
        report(f"{what}, solves", fit().stats.linear_solves / stats.linear_solves, at_most=5)
        report_ratio(f"{what}, time", fit, forward, repeats=3, at_most=5)


if __name__ == "__main__":
    stepping()
    fitting()
