"""Recovery after photobleaching in a cell, and a fit of its order and diffusivity.

    ∂_t^α u − D Δu = 0,    no flux through the membrane or the nucleus,

where u is the fluorescence: 1 in the cytoplasm, and 0.1 in the spot just after the bleach. Lengths are in
micrometres and times in seconds. The measurements are synthetic: this model's own curve, plus noise.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("results/photobleaching"), help="default %(default)s")
output = parser.parse_args().output

cell = ff.read_mesh(Path(__file__).parent.parent / "meshes" / "cell.msh")
problem = ff.Problem(
    cell, ff.Caputo(0.7), initial={"cytoplasm": 1, "spot": 0.1}, diffusivity=0.8, boundary=ff.Neumann(0)
)

frames = ff.solve(problem, [0, 0.1, 1, 10, 100], space=ff.LumpedMass())
frames.write(output / "u.pvd")
frames.plot(output / "cell.png", t=1)

times, brightness = np.geomspace(0.05, 200, 60), ff.Average("spot")
recovery = ff.solve(problem, times)
recovery.to_csv(output / "recovery.csv", {"brightness": brightness})
synthetic = recovery.observe(brightness) + 0.01 * np.random.default_rng(1).standard_normal(len(times))

# Start from nearly ordinary diffusion, ten times too fast.
guess = replace(problem, derivative=ff.Caputo(0.95), diffusivity=8)
result = ff.fit(guess, times, synthetic, observe=brightness, vary=["order", "diffusivity"], sigma=0.01)
result.plot(output / "fit.png", title="Synthetic data", xlabel="time (s)", ylabel="brightness of the spot")

if cell.comm.rank == 0:
    print(f"Fit to synthetic data, made with order 0.7 and diffusivity 0.8 µm²/s^α:\n{result}")
    print(f"It took {result.stats.linear_solves} linear solves. The results are in {output}/.")
