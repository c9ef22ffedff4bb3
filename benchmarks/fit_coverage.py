"""How often the 95% intervals and bands of a fit cover the truth, over 300 seeded sets of noisy data.

Each fit is joint and weighted: two slabs share an order and a diffusivity. The truth is their series.
"""

from collections import Counter

import numpy as np
from pymittagleffler import mittag_leffler

import fracfem as ff

SETS = 300
TRUTH = {"order": 0.7, "diffusivity": 0.1}
LENGTHS = (1, 2)
TIMES = np.geomspace(0.2, 20, 8)
BAND_TIMES = np.array([0.5, 5, 40])  # The last lies beyond the data.
WEIGHTS = [np.linspace(1, 4, len(TIMES)), 0.5]


def mass(times, length):
    waves = np.pi * np.arange(1, 2000, 2)
    arguments = -TRUTH["diffusivity"] * np.outer(times ** TRUTH["order"], (waves / length) ** 2)
    return length * mittag_leffler(arguments, TRUTH["order"], 1.0).real @ (8 / waves**2)


def main():
    slabs = [
        ff.Problem(ff.interval([0, length], 4), ff.Caputo(0.8), initial=1, diffusivity=0.3)
        for length in LENGTHS
    ]
    curves = [mass(TIMES, length) for length in LENGTHS]
    on_bands = [mass(BAND_TIMES, length) for length in LENGTHS]
    options = {"observe": ff.Integral(), "vary": list(TRUTH), "weights": WEIGHTS, "space": ff.Galerkin(4)}
    covered = Counter()
    warned = 0
    for seed in range(SETS):
        random = np.random.default_rng(seed)
        data = [
            random.normal(curve, 0.02 / np.sqrt(weight))
            for curve, weight in zip(curves, WEIGHTS, strict=True)
        ]
        result = ff.fit(slabs, TIMES, data, **options)
        warned += bool(result.to_dict()["warnings"])
        for name, value in TRUTH.items():
            for profile in (False, True):
                low, high = result.interval(name, profile=profile)
                covered[f"The {'profile' if profile else 'linearised'} interval of the {name}"] += (
                    low < value < high
                )
        for length, truth, (low, high) in zip(LENGTHS, on_bands, result.band(BAND_TIMES), strict=True):
            for t, is_inside in zip(BAND_TIMES, (low < truth) & (truth < high), strict=True):
                covered[f"The band at t = {t:g} for the length {length}"] += is_inside
    for what, count in covered.items():
        share = 100 * count / SETS
        print(f"{what}: {share:.1f}% (target 92 to 98%: {'met' if 92 <= share <= 98 else 'MISSED'})")
    print(f"Fits with a warning: {warned}")


if __name__ == "__main__":
    main()
