"""The time factors of a system, resolved for the integrators that integrate them."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fracfem.checks import Array
from fracfem.laplace.approximation import approximate
from fracfem.laplace.scan import warn_of_short_pulses
from fracfem.laplace.signals import Signal
from fracfem.laplace.table import Table
from fracfem.laplace.time_factor import TimeFactor
from fracfem.parallel import collective


def resolve(comm: MPI.Comm, factor: TimeFactor, times: Array, accuracy: float = 1e-13) -> Signal:
    """The factor up to the last of `times`, accurate enough for responses from the first positive one on."""
    if isinstance(table := factor.function, Table):
        return Signal.from_rows(table.times, table.values, times.max(), table.between == "previous")
    with collective(comm):
        signal = approximate(factor, times[times > 0].min(), times.max(), factor.breakpoints, accuracy)
    signal = comm.bcast(signal)  # Ranks on different processors must not differ by a rounding.
    if not signal.resolves_pulses:
        warn_of_short_pulses(factor.name, times.max())
    return signal


def jumps(comm: MPI.Comm, factors: Iterable[TimeFactor], final_time: float) -> Array:
    """Where the factors or their slopes jump."""
    times = np.array([final_time / 1000, final_time])
    return breaks_of(resolve(comm, factor, times, 1e-8) for factor in factors)


def breaks_of(signals: Iterable[Signal]) -> Array:
    """The jumps and kinks of all the signals, in increasing order."""
    found = [np.r_[signal.jumps, signal.kinks] for signal in signals]
    return np.unique(np.concatenate([np.zeros(0), *found]))
