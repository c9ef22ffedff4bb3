"""The time factors of a system, resolved for the integrators that integrate them."""

import numpy as np

from fracfem.checks import Array
from fracfem.model.data import TimeFactor
from fracfem.parallel import collective
from fracfem.schemes.signals import Signal, approximate
from fracfem.space.forcing import Forcing


def resolve(forcing: Forcing, factor: TimeFactor, times: Array, accuracy: float = 1e-13) -> Signal:
    span = times[times > 0].min(), times.max()
    with collective(forcing.comm):
        signal = approximate(factor, *span, factor.breakpoints, accuracy)
    return forcing.comm.bcast(signal)  # Ranks on different processors must not differ by a rounding.


def jumps(forcing: Forcing, final_time: float) -> Array:
    """Where the separable factors jump."""
    times = np.array([final_time / 1000, final_time])
    found = [resolve(forcing, factor, times, 1e-8).jumps for factor, _ in forcing.separable if factor]
    return np.unique(np.concatenate([np.zeros(0), *found]))
