"""What a long run costs beyond its linear solves, and what a fit costs beyond one forward run."""

import numpy as np
from common import GAMMA, report, timed

import fracfem as ff
from fracfem.space.system import System


def stepping():
    problem = ff.Problem(ff.unit_square(128), ff.Caputo(0.5), initial=GAMMA)
    system = System(problem, ff.Galerkin(), {})
    solver = system.solver(10_000).prepare(400.0, system.stiffness_at(0))
    solver.solve(system.initial)
    rhs, solution = system.mass.mat.createVecs()
    rhs.array[:] = system.initial
    for order in (2, 6):
        _, bare = timed(lambda: [solver._ksp.solve(rhs, solution) for _ in range(2000)])
        short, long = (
            timed(lambda n=n, k=order: ff.solve(problem, 0.1, method=ff.BDF(k, n)))[1] for n in (1000, 10_000)
        )
        report(
            f"BDF{order}, 10,000 steps ({long:.1f} s) over their KSP solves alone",
            long / (5 * bare),
            at_most=1.5,
        )
        report(f"BDF{order}, 10,000 steps over 1,000", long / short, at_most=12)
        if order == 2:
            longest = timed(lambda: ff.solve(problem, 0.1, method=ff.BDF(2, 100_000)))[1]
            report("BDF2, 100,000 steps over 10,000", longest / long, at_most=12)


def fitting():
    domain, times, probe = ff.unit_square(318), np.geomspace(1e-3, 1, 40), ff.Probe((0.5, 0.5))

    def forward():
        solution = ff.solve(ff.Problem(domain, ff.Caputo(0.5), initial=GAMMA), times)
        return solution.stats, solution.observe(probe)

    (stats, curve), one_run = timed(forward)
    data = curve * (1 + 0.01 * np.random.default_rng(0).standard_normal(len(times)))
    for diffusivity in (0.1, 10):
        start = ff.Problem(domain, ff.Caputo(0.8), initial=GAMMA, diffusivity=diffusivity)
        result, seconds = timed(
            lambda p=start: ff.fit(p, times, data, observe=probe, vary=["order", "diffusivity"])
        )
        what = f"A fit from diffusivity {diffusivity} over one run, {stats.unknowns} unknowns"
        report(f"{what}, solves", result.stats.linear_solves / stats.linear_solves, at_most=3)
        report(f"{what}, time", seconds / one_run, at_most=5)


if __name__ == "__main__":
    stepping()
    fitting()
