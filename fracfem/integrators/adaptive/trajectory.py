"""An adaptive run at any time, in memory that does not grow with its steps."""

from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.adaptive.paired_stepper import StepPolynomial
from fracfem.integrators.trajectory import Trajectory
from fracfem.parallel import reduce
from fracfem.semidiscrete.system import SemidiscreteSystem

# The steps that are kept hold at most so many vectors, which is about as many as the run itself needs,
_MOST_VECTORS = 300
# or, on a small mesh, so many numbers on each rank.
_MOST_NUMBERS = 500_000
# A step is judged at these fractions of it.
_SAMPLES = (0.05, 0.3, 0.6, 1.0)


class KeptSteps:
    """The first steps that meet `tol` throughout, as far as there is room."""

    def __init__(self, system: SemidiscreteSystem, tol: float) -> None:
        self._tol = tol
        self._pieces = list[StepPolynomial]()
        self._room = max(_MOST_VECTORS, _MOST_NUMBERS * system.comm.size // (system.global_size + 100))

    def clear(self) -> None:
        self._pieces.clear()

    def offer(
        self, fine: StepPolynomial, coarse: StepPolynomial, error: Callable[[Array, Array], float]
    ) -> None:
        if (len(self._pieces) + 1) * (fine.scheme.stages + 1) > self._room:
            return
        times = fine.start + (fine.end - fine.start) * np.array(_SAMPLES)
        if all(error(fine.at(t), coarse.at(t)) <= self._tol for t in times):
            self._pieces.append(fine)

    def around(self, t: float) -> StepPolynomial | None:
        index = bisect_left(self._pieces, t, key=lambda piece: piece.end)
        return self._pieces[index] if index < len(self._pieces) and self._pieces[index].start < t else None


class SteppedTrajectory(Trajectory):
    """The outputs, then the kept steps. Any other time takes another run, by `solve_again(times)`."""

    def __init__(
        self,
        system: SemidiscreteSystem,
        times: Array,
        states: Array,
        steps: KeptSteps,
        solve_again: Callable[[Array], Iterator[Array]],
    ) -> None:
        self._system = system
        self._times = times
        self._states = states
        self._steps = steps
        self._solve_again = solve_again
        self._forces = self._fingerprint()

    def state(self, t: float) -> Array:
        return next(self._states_at(np.array([t])))

    def pair(self, functional: Array, times: Array) -> Array:
        distinct, positions = np.unique(times, return_inverse=True)
        return reduce(self._system.comm, [functional @ state for state in self._states_at(distinct)])[
            positions
        ]

    def _states_at(self, times: Array) -> Iterator[Array]:
        rows = np.minimum(np.searchsorted(self._times, times), len(self._times) - 1)
        is_output = self._times[rows] == times
        missing = [t for t in times[~is_output] if t > 0 and self._steps.around(t) is None]
        if missing:
            self._require_same_problem(missing[0])
            fresh = self._solve_again(np.array(missing))
        for t, row, is_kept in zip(times, rows, is_output, strict=True):
            if is_kept or t == 0:
                yield self._states[row] if is_kept else self._system.initial
            else:
                yield piece.at(t) if (piece := self._steps.around(t)) else next(fresh)

    def _fingerprint(self) -> Array:
        """The terms of the equation at a few times, which tell whether the user's functions have changed."""
        system = self._system
        state = self._states[-1]
        terms = []
        for t in self._times[-1] * np.array([0.13, 0.61]):
            terms += [system.load.at(t), system.stiffness_at(t) @ state]
            if system.nonlinear:
                terms += [system.nonlinear.vector(each, t) for each in (state, system.initial)]
        trace = system.trace(self._times[-1] * np.linspace(0.003, 0.997, 200)).sum(axis=1)
        return np.r_[system.norms(terms), trace]

    def _require_same_problem(self, t: float) -> None:
        if not np.allclose(self._fingerprint(), self._forces, rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                f"t = {t:g} needs another run, but a function or Constant in the problem has changed since "
                "the solve. Add this time to times, or ask for it before the change."
            )
