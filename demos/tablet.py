"""Release of a drug from a coated tablet, in SI units.

    ∂_t^α u − ∇·(D ∇u) = 0,    D ∂u/∂n = −k u on the surface,

where u is the concentration, at first 100 kg/m³ in the core and 0 in the coating. D is smaller in the
coating. The mesh is an eighth of the tablet, and its symmetry planes have no flux. The values are made up.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("results/tablet"), help="default %(default)s")
output = parser.parse_args().output

HOUR = 3600
tablet = ff.read_mesh(Path(__file__).parent.parent / "meshes" / "tablet.msh", scale=1e-3)  # From millimetres.
problem = ff.Problem(
    tablet,
    ff.Caputo(0.8),
    initial={"core": 100},
    diffusivity={"core": 2e-9, "coating": 2e-10},
    boundary={"surface": ff.Robin(1e-5)},
)

hours = np.linspace(0, 48, 97)
solution = ff.solve(problem, hours * HOUR, space=ff.Galerkin(2))
mass = solution.observe(ff.Integral())
released = 1 - mass / mass[0]
solution.to_csv(output / "release.csv", {"core": ff.Integral("core"), "coating": ff.Integral("coating")})
solution.plot(output / "tablet.png", t=6 * HOUR)
ff.solve(problem, hours[1::12] * HOUR).write(output / "u.pvd")

if tablet.comm.rank == 0:
    figure = Figure(figsize=(6, 3.6), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.plot(hours, 100 * released)
    axes.set(xlabel="hours", ylabel="released (%)", ylim=(0, 100))
    axes.grid(alpha=0.3)
    figure.savefig(output / "release.png")
    print(
        f"The tablet holds {8e6 * mass[0]:.1f} mg. Half is out after {np.interp(0.5, released, hours):.1f} h,"
    )
    print(f"and {released[-1]:.0%} after {hours[-1]:.0f} h. The results are in {output}/.")
