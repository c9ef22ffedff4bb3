"""A point mass spreads: ∂_t^α u − u_xx = 0 on (0, 1), with u(0) = δ_{1/2}, for α = 0.5 and 1.

The heat equation smooths it at once. Subdiffusion keeps a kink for ever, and decays far more slowly.
"""

from mpi4py import MPI

import numpy as np
from comparison import OUTPUT, say
from matplotlib.figure import Figure

import fracfem as ff

times, interval = [0.15, 0.2, 0.3], ff.unit_interval(200, MPI.COMM_SELF)
figure = Figure(figsize=(10, 3.3), dpi=110, layout="constrained")
panels = figure.subplots(1, len(times), sharey=True)
dots = np.linspace(0, 1, 21)[None]

for alpha, colour in ((0.5, "C0"), (1, "C1")):
    problem = ff.Problem(interval, ff.Caputo(alpha), initial=ff.PointDelta(0.5))
    solution, exact = ff.solve(problem, times), ff.ExactSolution(problem)
    for t, axes in zip(times, panels, strict=True):
        u = solution.at(t)
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        axes.plot(np.sort(x), u.x.array[np.argsort(x)], color=colour, label=f"α = {alpha}")
        axes.plot(dots[0], exact.at(t)(dots), ".", color="black", label="exact series" if alpha == 1 else "")
        axes.set(title=f"t = {t}", xlabel="x")
        error = exact.error(solution, t, relative=True)
        say(f"α = {alpha:<3}  t = {t:<4}  u(1/2) = {u.x.array.max():.4f}  relative L² error {error:.1e}")
        if not error < 1e-3:
            raise SystemExit("The profile is more than 0.1% from the exact series.")

panels[0].set_ylabel("u")
panels[-1].legend()
if MPI.COMM_WORLD.rank == 0:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "point_mass.png")
say(f"point_mass: written to {OUTPUT / 'point_mass.png'}")
