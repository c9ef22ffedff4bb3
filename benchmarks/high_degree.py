"""p-multigrid against CG with GAMG, for a point mass in 3D with about 100,000 unknowns.

Each run is an MPI job of its own, so that its peak of memory is its own. The contenders take turns.
"""

import json
import resource
import sys
from statistics import median

from mpi4py import MPI

import numpy as np
from common import report, run_job

import fracfem as ff

CELLS = {2: 24, 3: 16, 4: 12}  # Along an edge, by degree. Each gives 103,823 unknowns.
SPEED_UPS = {2: 1.6, 3: 2.3}
OPTIONS = {"default": None, "gamg": {"ksp_type": "cg", "pc_type": "gamg"}}
TIMES = [0.001, 0.01, 0.1]
PROBES = np.linspace([0.1, 0.2, 0.3], [0.5, 0.5, 0.5], 5)
REPEATS = 3


def solve(cells, degree, options):
    problem = ff.Problem(ff.unit_cube(cells), ff.Caputo(0.5), initial=ff.PointDelta([0.5] * 3))
    return ff.solve(problem, TIMES, space=ff.Galerkin(degree), petsc_options=options)


def measure(degree, contender):
    comm = MPI.COMM_WORLD
    solve(2, degree, None)  # Compiles the forms.
    solution = solve(CELLS[degree], degree, OPTIONS[contender])
    stats = solution.stats
    run = {
        "seconds": comm.allreduce(stats.factor_seconds + stats.solve_seconds, MPI.MAX),
        "gigabytes": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9),
        "values": [solution.observe(ff.Probe(point)).tolist() for point in PROBES],
    }
    if comm.rank == 0:
        print(json.dumps(vars(stats) | run))


def compare(ranks, degree):
    pairs = [[run_job(ranks, __file__, degree, name) for name in OPTIONS] for _ in range(REPEATS)]
    ours, gamg = pairs[-1]
    for run in (ours, gamg):
        print(
            "Degree {degree}, {unknowns} unknowns, {ranks} ranks: set-up and {linear_solves} solves "
            "{seconds:.1f} s, {gigabytes:.2f} GB, {solver}".format(degree=degree, ranks=ranks, **run)
        )
    ratios = [slow["seconds"] / fast["seconds"] for fast, slow in pairs]
    what = f"  speed-up, median of {REPEATS} from {min(ratios):.3g} to {max(ratios):.3g}"
    report(what, median(ratios), at_least=SPEED_UPS.get(degree))
    report("  memory over GAMG's", ours["gigabytes"] / gamg["gigabytes"], at_most=1.3)
    difference = np.abs(np.subtract(ours["values"], gamg["values"])).max() / np.abs(gamg["values"]).max()
    report("  relative difference at the probes", difference, at_most=1e-8)


def main():
    for ranks in (1, 2):
        for degree in CELLS:
            compare(ranks, degree)


if __name__ == "__main__":
    measure(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
