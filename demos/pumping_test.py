"""A pumping test: the transmissivity T and the storativity S of an aquifer, from the drawdown s in its wells.

    S ∂_t^α s − (1/r) ∂_r(r T ∂_r s) = 0,    −2π r T ∂_r s = Q at the pumped well,

with α = 1, which is Theis's model, unless --fractional fits it too. Without --data, the data are synthetic.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from laboratory.curves import LENGTHS, TIMES
from laboratory.options import add_reading_options, load_curve

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", nargs="+", metavar="FILE", help="for each well: minutes, and drawdown in m")
parser.add_argument("--distance", nargs="+", type=float, metavar="M", help="of each well, default 30 90")
parser.add_argument("--rate", type=float, default=788, help="Q in m³/d, default %(default)s")
parser.add_argument("--fractional", action="store_true", help="fit the order α too")
parser.add_argument("--output", type=Path, default=Path("results/pumping_test"), help="default %(default)s")
add_reading_options(parser)
options = parser.parse_args()
distances = options.distance or [30, 90][: len(options.data) if options.data else 2]
if options.data and len(options.data) != len(distances):
    parser.error("--distance needs one number for each file of --data.")

DAY, WELL, RIM = 1440, 0.01, 1e6  # Minutes. The well is a line, and the rim lies beyond all drawdown.
aquifer = ff.interval([WELL, RIM], 120, grading=RIM / WELL, symmetry="cylindrical")
pump = {"left": ff.Neumann(options.rate / DAY / (2 * np.pi * WELL)), "right": ff.Dirichlet(0)}
guess = ff.Problem(aquifer, ff.Caputo(1), diffusivity=1, capacity=1e-3, boundary=pump)
wells = {f"r = {r:g} m": ff.Probe(r) for r in distances}

if options.data:
    source = "Measured data"
    curves = [load_curve(path, options, ("min", TIMES), ("m", LENGTHS)) for path in options.data]
    minutes, drawdowns, readings = map(list, zip(*curves, strict=True))
    for index, drawdown in enumerate(drawdowns):
        if drawdown.mean() < 0:
            drawdowns[index] = -drawdown
            readings[index] += " They are negative, and so count as changes of the head."
else:
    source = "Synthetic data"
    readings = ["They have a noise of 0.01 m."]
    minutes = np.geomspace(0.1, 1000, 30)
    truth = ff.solve(replace(guess, diffusivity=500 / DAY, capacity=2e-4), minutes, space=ff.Galerkin(2))
    noise = np.random.default_rng(1)
    drawdowns = [truth.observe(well) + noise.normal(0, 0.01, len(minutes)) for well in wells.values()]

vary = ["diffusivity", "capacity", *["order"] * options.fractional]
result = ff.fit(guess, minutes, drawdowns, observe=wells, vary=vary, space=ff.Galerkin(2))
picture = result.plot(options.output / "fit.png", source, xlabel="time (min)", ylabel="drawdown (m)")

if aquifer.comm.rank == 0:
    print(f"{source}, at {' and '.join(wells)}, with Q = {options.rate:g} m³/d.", *readings, sep="\n")
    print(f"T = {result.derived(lambda diffusivity: DAY * diffusivity)} m²/d")
    print(f"S = {result.derived(lambda capacity: capacity)}" + " min^(α−1)" * options.fractional)
    if options.fractional:
        print(f"α = {result.derived(lambda order: order)}")
    print(f"The RMSE is {np.sqrt(np.mean(result.residuals**2)):.4g} m. The picture is {picture}.")
