"""A colony that grows and spreads by subdiffusion: the time-fractional Fisher–KPP equation

    ∂_t^α u − D Δu = u (1 − u),    no flux through the boundary,

on an L-shaped domain, from u = 1 in a small disc. The series is written as the run goes.
"""

import argparse
from pathlib import Path

import numpy as np

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("results/fisher_kpp"), help="default %(default)s")
output = parser.parse_args().output

domain = ff.read_mesh(Path(__file__).parent.parent / "meshes" / "l_shape.msh")
problem = ff.Problem(
    domain,
    ff.Caputo(0.8),
    initial=lambda x: np.hypot(x[0] + 0.5, x[1] - 0.5) < 0.2,
    diffusivity=0.004,
    reaction=lambda u: u * (1 - u),
    boundary=ff.Neumann(0),
)

times, method = np.linspace(0, 20, 11), ff.BDF(2, 200)
for snapshot in ff.evolve(problem, times, space=ff.LumpedMass(), method=method, write=output / "u.pvd"):
    covered = snapshot.observe(ff.Average())
    if domain.comm.rank == 0:
        print(f"t = {snapshot.t:4.1f}: the mean density is {covered:.3f}")
if domain.comm.rank == 0:
    print(f"The series is {output / 'u.pvd'}.")
