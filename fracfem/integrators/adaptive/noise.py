"""Data that are rough on a finer scale than any steps could follow, as in single precision."""

import numpy as np

from fracfem.checks import Array
from fracfem.semidiscrete.system import SemidiscreteSystem

# A window is this share of the time of the next output. No run could afford to resolve each of them.
WINDOW = 5e-5
# Noise is in all of so many windows in a row. A jump or a kink is in one.
WINDOWS = 3
# From the seventh difference of the samples to the last, noise keeps its size and a smooth change fades.
_SAMPLES = 12
_LOW_ORDER = 7
_FADED = 0.1
# A smaller share of the forces is rounding in double precision.
_ROUNDING = 1e-13


def noise_effect(
    system: SemidiscreteSystem, state: Array, start: float, output: float, least_size: float
) -> float:
    """The relative error at the time `output`, if the noise that follows `start` acted as a steady force."""
    noises = []
    for window in range(WINDOWS):
        times = start + WINDOW * output * (window + np.linspace(0, 1, _SAMPLES))
        terms = np.array([(system.load.at(t), system.stiffness_at(t) @ state) for t in times])
        loads, flows = terms.swapaxes(0, 1)
        noise, lower = (_difference(loads - flows, order) for order in (_SAMPLES - 1, _LOW_ORDER))
        size, lower_size, *forces = system.norms([noise, lower, loads[0], flows[0]])
        if size <= max(_FADED * lower_size, _ROUNDING * max(forces)):
            return 0.0
        noises.append(noise)
    solver = system.solver(WINDOWS + 1, 1e-4)
    solver.prepare(float(system.derivative.symbol(1 / output)), system.stiffness_at(start))
    *effects, driven, size = system.norms([*map(solver.solve, [*noises, loads[0]]), state])
    return float(np.median(effects) / max(driven, size, least_size))


def _difference(samples: Array, order: int) -> Array:
    """Scaled so that independent errors keep their size."""
    weights = np.diff(np.eye(len(samples)), order, axis=0)[0]
    return weights @ samples / np.linalg.norm(weights)
