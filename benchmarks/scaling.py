"""Time and memory against the number of unknowns and of ranks. Each case runs as an MPI job of its own."""

import json
import resource
import sys
import time

from mpi4py import MPI

from common import GAMMA, report, run_job

import fracfem as ff


def measure(dim, n):
    comm = MPI.COMM_WORLD
    shape, initial = {2: (ff.unit_square, GAMMA), 3: (ff.unit_cube, ff.PointDelta([0.5] * 3))}[dim]
    ff.solve(ff.Problem(shape(4), ff.Caputo(0.5), initial=initial), 1)  # Compiles the forms.
    started = time.perf_counter()
    domain = shape(n)
    meshed = time.perf_counter() - started
    stats = ff.solve(ff.Problem(domain, ff.Caputo(0.5), initial=initial), [0.001, 0.01, 0.1]).stats
    seconds = comm.allreduce(time.perf_counter() - started, MPI.MAX)
    gigabytes = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    if comm.rank == 0:
        print(json.dumps(vars(stats) | {"mesh_seconds": meshed, "seconds": seconds, "gigabytes": gigabytes}))


def launch(ranks, dim, n):
    run = run_job(ranks, __file__, dim, n)
    print(
        "{dim}D, {unknowns} unknowns, {ranks} ranks: {seconds:.1f} s (mesh {mesh_seconds:.1f}, assembly "
        "{setup_seconds:.1f}, solver set-up {factor_seconds:.1f}, "
        "{linear_solves} solves {solve_seconds:.1f}), {gigabytes:.2f} GB, {solver}".format(
            dim=dim, ranks=ranks, **run
        ),
        flush=True,
    )
    return run


def main():
    for dim, sides in ((2, (317, 1001)), (3, (47, 101))):
        for ranks in (1, 2):
            small, large = (launch(ranks, dim, n) for n in sides)
            per_ten = 10 * small["unknowns"] / large["unknowns"]
            for key, limit in (("seconds", 15), ("gigabytes", 12)):
                report(f"  ten times the unknowns, {key}", per_ten * large[key] / small[key], at_most=limit)
            if ranks == 1:
                serial = large
    report("A million unknowns in 3D on 2 ranks, GB", large["gigabytes"], at_most=6)
    share = (large["factor_seconds"] + large["solve_seconds"]) / large["total_seconds"]
    report("  share of the linear solver once the mesh exists", share, at_least=0.7)
    report("  speed-up over 1 rank", serial["seconds"] / large["seconds"], at_least=1.5)


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
