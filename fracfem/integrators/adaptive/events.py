"""What the data do between the stages of a step: their jumps, kinks, pulses and noise."""

from functools import partial

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.time_factors import breaks_of, resolve
from fracfem.laplace.scan import find_jump, find_kinks, find_noise, scan, warn_of_short_pulses
from fracfem.laplace.time_factor import SingularAtZeroError
from fracfem.schemes.radau import Radau
from fracfem.semidiscrete.system import SemidiscreteSystem

# A time factor is resolved to this accuracy, so that its panels crowd wherever it changes fast.
_FACTOR_ACCURACY = 1e-11
# A break before this fraction of the run is only where the panels stopped short of a singularity at 0.
_EARLIEST_EVENT = 1e-80
# A trace is a sum over many points, so a smaller relative change in it may be rounding.
_TRACE_ROUNDING = 1e-12
# A jump or kink in the assembled forces counts from this relative size on, which is far above rounding.
_LEAST_BREAK = 1e-10
# A kink is confirmed over this fraction of the step, on which a smooth change is nearly a parabola.
_KINK_SPACING = 1e-4
# A trace that is this many times larger near 0 than at the first stage counts as singular at 0.
_SINGULAR_RATIO = 3.0
# Noise is sought on windows of this fraction of the next output time. No run could resolve each of them.
_NOISE_WINDOW = 5e-5
# Noise shows in each of this many windows in a row, but a jump or a kink in only one.
_NOISE_WINDOWS = 3
# Noise below this fraction of the forces is rounding in double precision.
_LEAST_NOISE = 1e-13


class EventLocator:
    """Scans the load and K alike, through the system's cheap `trace`. The assembled data then decide.

    Attributes:
        events: The times on which steps must land: jumps, kinks, and the end of the run. Those of the time
            factors are known from the start, and `inspect` adds the others.
        noise: The relative error that noise in the data causes, once that has been found to matter.
    """

    def __init__(self, system: SemidiscreteSystem, times: Array) -> None:
        self._system = system
        self._trace = system.trace
        final_time = times[-1]
        signals = [resolve(system.comm, factor, times, _FACTOR_ACCURACY) for factor in self._trace.factors]
        breaks = breaks_of(signals)
        self._known_events = np.r_[breaks[breaks > _EARLIEST_EVENT * final_time], final_time]
        self.events = self._known_events
        self.noise = 0.0
        if self._trace:
            panel_centres = [(signal.edges[1:-1] + signal.edges[2:]) / 2 for signal in signals]
            self._scan(times[times > 0][0], final_time, np.concatenate([np.zeros(0), *panel_centres]), breaks)

    def _scan(self, earliest: float, final_time: float, panel_centres: Array, breaks: Array) -> None:
        """Sample the trace. The time factors have been scanned already, so their pulses are known."""
        known = np.union1d(breaks, panel_centres).tolist()
        times, values, resolves_pulses = scan(self._trace, earliest, final_time, known)
        if not resolves_pulses:
            warn_of_short_pulses("A lambda x, t:", final_time)
        if len(panel_centres):
            times, order = np.unique(np.r_[times, panel_centres], return_index=True)
            values = np.hstack([values, self._trace(panel_centres)])[:, order]
        self._times = times
        self._values = values  # Axes: datum, time.

    def next_event(self, t: float) -> float:
        return float(self.events[np.searchsorted(self.events, t, side="right")])

    def between_events(self, start: float, times: Array) -> Array:
        """The times, kept strictly between the events around `start`, where a datum may take either value."""
        index = np.searchsorted(self.events, start, side="right")
        before = self.events[index - 1] if index else 0.0
        after = self.events[index]
        middle = (before + after) / 2
        low = min(before + 2 * np.spacing(before), middle)
        high = max(after - 2 * np.spacing(after), middle)
        return np.clip(times, low, high)

    def is_singular_at_zero(self, first_stage: float) -> bool:
        if not self._trace:
            return False
        try:
            near_zero, at_stage = np.abs(self._trace(first_stage * np.array([1e-12, 1]))).T
        except (SingularAtZeroError, OverflowError):
            return True
        return bool((near_zero > _SINGULAR_RATIO * at_stage).any())

    def inspect(self, scheme: Radau, start: float, length: float, state: Array) -> float | None:
        """The time in the step at which the polynomial through its stages fits the data worst.

        It is None if that polynomial fits to rounding. A jump or kink that is found is added to `events`.
        """
        if not self._trace:
            return None
        # The start of the step is no stage, and a datum need not have a value at t = 0.
        nodes = self.between_events(start, np.r_[start or 1e-9 * length, start + length * scheme.nodes])
        if nodes[-1] - nodes[0] < 1e4 * np.spacing(nodes[-1]):  # The rounding of t would spoil the fit.
            return None
        ends = self.between_events(start, np.array([start, start + length]))
        scanned = slice(*np.searchsorted(self._times, ends))
        times = np.r_[nodes, self._times[scanned]]
        values = np.hstack([self._trace(nodes), self._values[:, scanned]])
        sizes = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
        interpolated = values[:, 1 : len(nodes)] @ scheme.through_stages((times - start) / length).T
        misfits = np.abs(values - interpolated) / sizes
        datum, worst = np.unravel_index(misfits.argmax(), misfits.shape)
        if misfits[datum, worst] < _TRACE_ROUNDING:
            return None
        worst_time = float(times[worst])
        # The jumps and kinks of a time factor are known already, and those of noise are too many to land on.
        if datum >= len(self._trace.factors) and not self.noise:
            distinct, columns = np.unique(times, return_index=True)
            if event := self._find_event(int(datum), distinct, values[datum, columns], worst_time, state):
                self.events = np.union1d(self.events, [event])
        return worst_time

    def _find_event(self, datum: int, times: Array, values: Array, near: float, state: Array) -> float | None:
        """A jump in one row of the trace, or else its kink closest to `near`, if the forces have it too.

        An edge that moves through space breaks the trace at each of its points, but not the load.
        """
        # Without its trend, a small jump stands out from the smooth change between two samples.
        trend = np.polynomial.Polynomial.fit(times, values, 2)
        rounding = _TRACE_ROUNDING * np.abs(values).max()

        def trace(t: float) -> float:
            return self._trace(np.array([t]))[datum, 0]

        if jump := find_jump(lambda t: trace(t) - trend(t), times, values - trend(times), rounding):
            around = np.array([np.nextafter(jump, 0), jump])
            return jump if self._forces_break(around, [[1, -1], [0, 0]], state) else None
        if kinks := find_kinks(trace, times, values, rounding):
            kink = min(kinks, key=lambda t: abs(t - near))
            around = kink + _KINK_SPACING * (times[-1] - times[0]) * np.arange(-2, 3)
            # At a kink, the second difference at twice the spacing is twice as large, and not four times.
            weights = [[0, 1, -2, 1, 0], [2, -4, 4, -4, 2]]
            if times[0] < around[0] and around[-1] < times[-1] and self._forces_break(around, weights, state):
                return kink
        return None

    def _forces_break(self, times: Array, weights: list[list[int]], state: Array) -> bool:
        """Whether the forces at these times, summed with the first row of weights, exceed the second sum."""
        first, second = self._system.norms(weights @ np.array([self._force(state, t) for t in times]))
        return bool(first > max(second, _LEAST_BREAK * self._force_scale(state, times[0])))

    def _force(self, state: Array, t: float) -> Array:
        """`b(t) − K(t) state`."""
        return self._system.load.at(t) - self._system.stiffness_at(t) @ state

    def _force_scale(self, state: Array, t: float) -> float:
        """The larger norm of the two terms of the force, which sets its rounding error."""
        return self._system.norms([self._system.load.at(t), self._system.stiffness_at(t) @ state]).max()

    def measure_noise(
        self, state: Array, t: float, output: float, least_size: float, negligible: float
    ) -> None:
        """Update `noise` from the data just after t, and from those halfway to the next output."""
        if not self._trace:
            return
        width = _NOISE_WINDOW * output
        for start in (t + width, (t + output) / 2):
            # The windows must end before the run does, and before a time factor breaks.
            ahead = self._known_events[self._known_events >= start]
            if ahead.size and start + _NOISE_WINDOWS * width < ahead[0]:
                error = self._error_from_noise(state, start, output, least_size)
                if error > max(negligible, self.noise):
                    self.noise = error

    def _error_from_noise(self, state: Array, start: float, output: float, least_size: float) -> float:
        """The relative error at the time `output`, if the noise after `start` acted as a steady force."""
        system = self._system
        width = _NOISE_WINDOW * output
        rounding = _LEAST_NOISE * self._force_scale(state, start)
        noises = []
        for window in range(_NOISE_WINDOWS):
            noise = 2 * find_noise(partial(self._force, state), start + window * width, width, system.norms)
            if system.norms([noise])[0] <= rounding:
                return 0.0
            noises.append(noise)
        solver = system.solver(_NOISE_WINDOWS + 1, 1e-4)
        solver.prepare(system.shifts(1 / output), system.stiffness_at(start))
        errors = system.norms([solver.solve(noise) for noise in noises])
        sizes = system.norms([state, solver.solve(system.load.at(start))])
        return float(np.median(errors) / max(*sizes, least_size))
