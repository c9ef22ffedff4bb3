"""A slab that starts at 1 between absorbing walls, as a problem and by its sine series, for tests of fits."""

import warnings

import numpy as np

import fracfem as ff
from oracles import SELF

SLAB = ff.unit_interval(40, SELF)
MASS = ff.Integral()
TIMES = np.linspace(0.1, 3, 15)
NOISE = np.random.default_rng(0).normal(0, 0.003, (4, 15))
_WAVES = np.pi * np.arange(1, 400, 2)[:, None]


def slab(domain=SLAB, order=1, **data):
    return ff.Problem(domain, ff.Caputo(order), **{"initial": 1} | data)


def mass(t, diffusivity, absorption=0, length=1):
    rates = diffusivity * (_WAVES / length) ** 2 + absorption
    return length * (8 / _WAVES**2 * np.exp(-rates * t)).sum(0)


def centre(t, diffusivity, absorption=0, length=1):
    rates = diffusivity * (_WAVES / length) ** 2 + absorption
    return (4 / _WAVES * np.sin(_WAVES / 2) * np.exp(-rates * t)).sum(0)


def fit(problem, data, times=TIMES, **options):
    return ff.fit(
        problem, times, data, **{"observe": MASS, "vary": ["diffusivity"], "space": ff.Galerkin(2)} | options
    )


def told(compute):
    """The result, and the messages of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = compute()
    return result, [str(each.message) for each in caught]
