"""A tracer column: dispersion and immobile water, from the effluent after a pulse.

    β ∂_t c + (1 − β) ∂_t m = (1/P) ∂_x² c − ∂_x c,    (1 − β) ∂_t m = ω (c − m),

in pore volumes and column lengths, where m is the concentration in the immobile water and P = v L / D. The
inlet prescribes the total inflow, and the outlet has no gradient. The model with β = 1 is fitted beside it.
Without --data, the data are synthetic.
"""

import argparse
from pathlib import Path

import numpy as np
from laboratory.curves import FRACTIONS, PORE_VOLUMES, TIMES
from laboratory.options import add_reading_options, load_curve

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", metavar="FILE", help="pore volumes, and C/C₀")
parser.add_argument("--pulse", type=float, default=3.102, help="in pore volumes, default %(default)s")
parser.add_argument("--length", type=float, default=30, help="L in cm, default %(default)s")
parser.add_argument("--velocity", type=float, default=37.5, help="v in cm/d, default %(default)s")
parser.add_argument("--output", type=Path, default=Path("results/tracer_column"), help="default %(default)s")
add_reading_options(parser)
options = parser.parse_args()

column, effluent, quadratic = ff.interval([0, 1], 100), ff.Effluent("right"), ff.Galerkin(2)
inlet = {"left": ff.Robin(1, ff.Table([0, options.pulse], [1, 0], between="previous"))}


def model(peclet, beta=1, omega=None):
    storage = (
        ff.Caputo(1) if beta == 1 else beta * ff.Caputo(1) + (1 - beta) * ff.Exchange(omega / (1 - beta))
    )
    return ff.Problem(column, storage, diffusivity=1 / peclet, velocity=1, boundary=inlet)


if options.data:
    source = "Measured data"
    pore_volume = options.length / options.velocity * TIMES["d"]
    units = dict.fromkeys([*PORE_VOLUMES, "1", "-"], pore_volume) | TIMES
    volumes, measured, reading = load_curve(options.data, options, ("pv", units), ("1", FRACTIONS))
else:
    source = "Synthetic data"
    reading = "They have a noise of 0.01."
    volumes = np.linspace(0.3, 7, 40)
    measured = ff.solve(model(40, 0.7, 0.5), volumes, space=quadratic).observe(effluent)
    measured += np.random.default_rng(1).normal(0, 0.01, len(volumes))

shared = {"observe": effluent, "space": quadratic}
simple = ff.fit(model, volumes, measured, vary={"peclet": 20}, **shared)
start = {"peclet": simple.values["peclet"], "beta": 0.8, "omega": 1}
result = ff.fit(model, volumes, measured, vary=start, bounds={"beta": (0, 1)}, **shared)
picture = result.plot(options.output / "fit.png", source, xlabel="pore volumes", ylabel="C / C₀")
dispersion = result.derived(lambda peclet: options.velocity * options.length / peclet)

if column.comm.rank == 0:
    print(f"{source}, after a pulse of {options.pulse:g} pore volumes.\n{reading}")
    print(f"{result}\nD = {dispersion} cm²/d")
    print(f"The AIC is {result.aic:.1f}, and {simple.aic:.1f} without immobile water: lower is better.")
    print(f"The picture is {picture}.")
