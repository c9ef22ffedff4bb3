"""A scheme of your own, beside corrected BDF2 and L1, on a point mass that spreads by subdiffusion.

With y = 1 − ζ, the weights are the Taylor coefficients of

    y^α (1 + α y/2 + α (3α + 5) y²/24),

the first three terms of (−log ζ)^α. With the corrections of BDF3, the scheme has order 3 for rough data.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.special import binom

import fracfem as ff

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("results/own_scheme"), help="default %(default)s")
output = parser.parse_args().output


def weights(alpha, n):
    j = np.arange(n + 1)
    factors = [1, alpha / 2, alpha * (3 * alpha + 5) / 24]
    return (-1.0) ** j * sum(factor * binom(alpha + k, j) for k, factor in enumerate(factors))


methods = {
    "L1": ff.L1,
    "BDF2": lambda n: ff.BDF(2, n),
    "New": lambda n: ff.ConvolutionScheme(weights, n, corrections=[11 / 12, -5 / 12], order=3),
}
problem = ff.Problem(ff.unit_interval(128), ff.Caputo(0.5), initial=ff.PointDelta(0.3))
study = ff.convergence_study(problem, 1e-3, steps=[20, 40, 80, 160, 320], method=methods, relative=True)

study.to_csv(output / "rates.csv")
study.to_latex(output / "rates.tex")
study.plot(output / "rates.png")
if problem.domain.comm.rank == 0:
    print(study)
    print(f"The table and the plot are in {output}.")
