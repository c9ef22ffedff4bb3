"""Keeping the steps from missing anything that the data do between their stages."""

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.adaptive.breaks import find_jump, find_kink
from fracfem.integrators.adaptive.noise import WINDOW, WINDOWS, noise_effect
from fracfem.integrators.time_factors import resolve
from fracfem.laplace.time_factor import SingularAtZeroError
from fracfem.schemes.radau import Radau
from fracfem.semidiscrete.system import SemidiscreteSystem

# The data are traced at so many even times, so a pulse longer than a 2000th of the run holds one of them,
_EVEN_TIMES = 2048
# and at so many in each decade from a 64th of the first output on.
_TIMES_PER_DECADE = 64
# A burst at the start may be all that there is, so a few more go on towards 0, at these shares of the first.
_TOWARDS_ZERO = np.logspace(-12, 0, 48, endpoint=False)
# Panels that resolve a time factor this well show where it is lively.
_FACTOR_ACCURACY = 1e-11
# A smaller relative change in the trace may be rounding.
_ROUNDING = 1e-12
# A break before this share of the run is only where the panels gave up on a singularity.
_EARLIEST_EVENT = 1e-80
# A kink is confirmed over this share of the step.
_KINK_REACH = 1e-4
# A trace that is this much larger at the very start than at the first stage counts as singular there.
_SINGULAR = 3.0


class EventLocator:
    """`events` are the times on which steps must land: jumps, kinks, and the end of the run.

    The trace (`SemidiscreteSystem.trace`) is cheap, and tells where to look. The assembled data then decide.
    `noise` is the relative error that noise in them causes, once that has been found to matter.
    """

    def __init__(self, system: SemidiscreteSystem, times: Array) -> None:
        self._system = system
        self._trace = system.trace
        first = times[times > 0].min()
        last = times.max()
        signals = [resolve(system.comm, factor, times, _FACTOR_ACCURACY) for factor in self._trace.factors]
        known = np.concatenate([[last], *(np.r_[signal.jumps, signal.kinks] for signal in signals)])
        self.events = np.unique(known[(known > _EARLIEST_EVENT * last) & (known <= last)])
        self._known_events = self.events
        self.noise = 0.0
        self._times = np.zeros(0)
        if self._trace:
            even = (
                np.arange(0.382, _EVEN_TIMES) * last / _EVEN_TIMES
            )  # Off the round numbers that users like.
            early = np.geomspace(first / 64, last, int(_TIMES_PER_DECADE * np.log10(64 * last / first)))[:-1]
            lively = [(signal.edges[1:-1] + signal.edges[2:]) / 2 for signal in signals]
            self._times = np.unique(np.concatenate([even, early, early[0] * _TOWARDS_ZERO, *lively]))
            self._values = self._trace(self._times)  # Axes: datum, time.

    def next_event(self, t: float) -> float:
        return float(self.events[np.searchsorted(self.events, t, side="right")])

    def inside(self, start: float, times: Array) -> Array:
        """The times, kept strictly between the events around `start`, where a datum may take either value."""
        index = np.searchsorted(self.events, start, side="right")
        before = self.events[index - 1] if index else 0.0
        after = self.events[index]
        middle = (before + after) / 2
        return np.clip(
            times, min(before + 2 * np.spacing(before), middle), max(after - 2 * np.spacing(after), middle)
        )

    def measure_noise(
        self, state: Array, t: float, output: float, least_size: float, negligible: float
    ) -> None:
        """Just after t and halfway to the output, unless a time factor breaks there or the run ends."""
        for start in (t + WINDOW * output, (t + output) / 2) if self._trace else ():
            ahead = self._known_events[self._known_events >= start]
            if ahead.size and start + WINDOWS * WINDOW * output < ahead[0]:
                effect = noise_effect(self._system, state, start, output, least_size)
                self.noise = effect if effect > max(negligible, self.noise) else self.noise

    def is_singular_at_zero(self, first_stage: float) -> bool:
        if not self._trace:
            return False
        try:
            early, late = np.abs(self._trace(first_stage * np.array([1e-12, 1]))).T
        except (SingularAtZeroError, OverflowError):
            return True
        return bool((early > _SINGULAR * late).any())

    def inspect(self, scheme: Radau, start: float, length: float, state: Array) -> float | None:
        """The time in the step at which its stages explain the data worst, if they miss anything.

        A jump or kink that this reveals is added to `events`.
        """
        if not self._trace:
            return None
        stages = self.inside(start, start + length * scheme.nodes)
        scanned = slice(*np.searchsorted(self._times, self.inside(start, np.array([start, start + length]))))
        # The stages leave out the start of the step, and a datum need not have a value at t = 0.
        own = np.r_[self.inside(start, np.array([start or 1e-9 * length])), stages]
        if own[-1] - own[0] < 1e4 * np.spacing(own[-1]):
            return None
        times = np.r_[own, self._times[scanned]]
        values = np.hstack([self._trace(own), self._values[:, scanned]])
        sizes = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
        explained = values[:, 1 : len(own)] @ scheme.through_stages((times - start) / length).T
        misses = np.abs(values - explained) / sizes
        datum, worst = np.unravel_index(misses.argmax(), misses.shape)
        if misses[datum, worst] < _ROUNDING:
            return None
        worst_time = float(times[worst])
        # The jumps and kinks of a time factor are known already, and those of noise are too many to land on.
        if datum >= len(self._trace.factors) and not self.noise:
            distinct, columns = np.unique(times, return_index=True)
            self._search(int(datum), distinct, values[datum, columns], state)
        return worst_time

    def _search(self, datum: int, times: Array, values: Array, state: Array) -> None:
        """An edge that moves through space breaks the trace at each of its points, but not the load."""

        def trace(t: float) -> float:
            return self._trace(np.array([t]))[datum, 0]

        if (event := find_jump(trace, times, values)) is not None:
            is_real = self._stands_out(np.array([np.nextafter(event, 0), event]), [[1, -1], [0, 0]], state)
        elif (event := find_kink(trace, times, values)) is not None:
            # At a kink, the second difference over twice the reach is twice as large, and not four times.
            reach = _KINK_REACH * (times[-1] - times[0])
            around = event + reach * np.arange(-2, 3)
            weights = [[0, 1, -2, 1, 0], [2, -4, 4, -4, 2]]
            is_real = (
                times[0] < around[0] and around[-1] < times[-1] and self._stands_out(around, weights, state)
            )
        if event is not None and is_real:
            self.events = np.union1d(self.events, [event])

    def _stands_out(self, times: Array, weights: list[list[int]], state: Array) -> bool:
        """Whether the first combination of the assembled forces at these times exceeds the second."""
        system = self._system
        loads, flows = np.array(
            [(system.load.at(t), system.stiffness_at(t) @ state) for t in times]
        ).swapaxes(0, 1)
        first, second, *sizes = system.norms([*(weights @ (loads - flows)), *loads, flows[0]])
        return bool(first > max(second, 100 * _ROUNDING * max(sizes)))
