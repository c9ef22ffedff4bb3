"""One pass through time at a fixed local tolerance, by two schemes side by side.

Each scheme has its own past. Their difference is thus the whole error of the cheaper one, carried forward
by the equation itself, and it bounds that of the finer one, whose solution is delivered.
"""

from typing import NamedTuple

import numpy as np

from fracfem.algebra.policy import SolverError
from fracfem.checks import Array
from fracfem.integrators.adaptive.control import StepSizeController
from fracfem.integrators.adaptive.events import EventLocator
from fracfem.integrators.adaptive.local_error import (
    LocalErrorEstimator,
    TrialStep,
    data_defect,
    reaction_defect,
)
from fracfem.integrators.adaptive.stall import FROZEN, SHORTEST, StallDetector
from fracfem.integrators.interface import DECAYED
from fracfem.integrators.radau.full_solve import solve_stages
from fracfem.integrators.radau.solver import NewtonError, StageSolver
from fracfem.integrators.radau.step import Past, StageData, Step, require_modes
from fracfem.schemes.radau import Radau, radau
from fracfem.schemes.relaxations import Relaxations
from fracfem.semidiscrete.system import SemidiscreteSystem

# The estimates of a step are not free of rounding below this.
LEAST_TOLERANCE = 2e-14
# Newton's method and the sum of relaxations stay this far below the local tolerance.
_NEWTON_SHARE = 0.03
_SYMBOL_SHARE = 0.01
# The stages are never solved worse than this, or their errors would no longer be small perturbations.
_LOOSEST_NEWTON = 1e-5
# Assembly leaves the rows of K off by about this share of their diagonal. The cheaper scheme gets as much on
# purpose, so the difference shows what rounding does to this problem.
_ROUNDING_IN_K = np.finfo(float).eps / 4
# The quadrature of a singular load starts at 1e-130 of the first step, which t^(−0.95) notices. The cheaper
# scheme starts later on purpose, so the difference shows what is lost.
_LEFT_OUT = 1e-110
# An estimate within this multiple of the rounding that has stopped Newton's method tells nothing.
_NOISE_MARGIN = 4.0
# A step may span this many e-foldings of the fastest growth. Far longer ones would damp it in both schemes.
_E_FOLDINGS = 3.0
# Solutions that differ by this share need Jacobians of their own.
_APART = 3e-3
# They have strayed if they differ by the first share, for the second share of the time since the last event.
_STRAYED = 0.05
_LONG_APART = 3e-3
# New modes are made for steps this much shorter than the one that asks for them.
_SPARE_MODES = 10.0
# A linear solver that fails so often before the first step is at fault itself, and not the step.
_SOLVER_FAILURES = 3
# The data are tested for noise once in so many tries. Clean data are then assembled as for two more.
_TRIES_PER_TEST = 40


class StepPolynomial(NamedTuple):
    """One scheme's polynomial on an accepted step."""

    scheme: Radau
    start: float
    end: float
    state: Array
    increments: Array

    def at(self, t: float) -> Array:
        fraction = 1.0 if t >= self.end else (t - self.start) / (self.end - self.start)
        return self.state + self.scheme.polynomial(fraction)[0] @ self.increments


def stages_for(tol: float) -> tuple[int, int]:
    """The finer and the cheaper scheme. More stages pay at tight tolerances, and two more make a safe gap."""
    return (7, 5) if tol > 3e-7 else (9, 7)


class PairedStepper:
    def __init__(
        self, system: SemidiscreteSystem, times: Array, watch: EventLocator, tol: float, local_tol: float
    ) -> None:
        self._system = system
        self._times = times
        self._watch = watch
        self.local_tol = local_tol
        schemes = [radau(stages, may_jump=system.derivative.is_bounded) for stages in stages_for(tol)]
        self._fine, self._coarse = (StageData(system, scheme) for scheme in schemes)
        self._solver = StageSolver(system)
        self._estimator = LocalErrorEstimator(system, self._solver)
        self._accuracy = float(np.clip(_SYMBOL_SHARE * local_tol, 1e-15, 1e-7))
        # The error of a first step fades about like its length, and it is well below 1.
        first = min(times[times > 0][0], watch.next_event(0.0)) * local_tol**0.6
        self.controller = StepSizeController(self._coarse.scheme.stages + 1, first)
        self.use_modes_for(first / _SPARE_MODES)
        self.t = 0.0
        self.has_strayed = False
        self._growth = self._gap = self._time_apart = 0.0
        self.peak = float(system.norms([system.initial])[0])
        self._stall = StallDetector(times[-1])
        self._tries = 0

    def use_modes_for(self, shortest_step: float) -> None:
        """Start both pasts anew."""
        system = self._system
        self.relaxations = Relaxations(system.derivative, self._times[-1], self._accuracy, shortest_step)
        self.pasts = [Past.at_start(system, self.relaxations) for _ in range(2)]

    @property
    def least_size(self) -> float:
        return max(DECAYED * self.peak, 1e-150)

    @property
    def _next_output(self) -> float:
        return float(self._times[np.searchsorted(self._times, self.t, side="right")])

    def error(self, fine: Array, coarse: Array) -> float:
        """The estimated relative error of a state, from the cheaper scheme's at the same time."""
        gap, size = self._system.norms([fine - coarse, fine])
        return float(gap / max(size, self.least_size)) + self._accuracy

    def step(self) -> tuple[StepPolynomial, StepPolynomial]:
        """Take one step, and give the polynomials of the finer and the cheaper scheme."""
        stall = self._stall
        while True:
            stall.raise_if_stalled(self.t, self.controller.length, self.peak, self._growth)
            self._tries += 1
            if self._tries % _TRIES_PER_TEST == 0:
                state = self.pasts[0].state
                self._watch.measure_noise(state, self.t, self._next_output, self.least_size, self.local_tol)
            length, suspect = self._plan()
            try:
                with np.errstate(all="ignore"):  # A step that overflows is rejected.
                    pieces = self._try(length, suspect)
            except (NewtonError, SolverError, np.linalg.LinAlgError) as error:
                may_be_the_step = self._system.nonlinear and (self.t > 0 or stall.failures < _SOLVER_FAILURES)
                if isinstance(error, SolverError) and not may_be_the_step:
                    raise SolverError(f"At t = {self.t:g}: {error}") from None
                stall.fail(length, str(error))
                self.controller.fail(length)
                self._solver.discard_jacobians()
                continue
            if pieces:
                stall.accept(self.t, length, self.peak, self._growth)
                if self._system.nonlinear and self.controller.age:
                    moved = self.error(self.pasts[0].state, pieces[0].state)
                    stall.require_progress(self.t, length / self.controller.age, moved)
                return pieces

    def _plan(self) -> tuple[float, float | None]:
        """The length of the next step, and a time in it at which the data need a second look."""
        while True:
            event = self._watch.next_event(self.t)
            length = self.controller.length
            if event - self.t < 2 * length:  # Land on it, or leave no sliver.
                length = (event - self.t) / (1 if event - self.t < 1.1 * length else 2)
            elif length >= FROZEN * self.t:
                length = (self.t + length) - self.t  # So that the clock does not drift by rounding.
            suspect = self._watch.inspect(self._fine.scheme, self.t, length, self.pasts[0].state)
            if self._watch.next_event(self.t) == event:
                return length, suspect

    def _try(self, length: float, suspect: float | None) -> tuple[StepPolynomial, StepPolynomial] | None:
        """Solve a step with both schemes and accept it, or tell the controller why not."""
        solver = self._solver
        past = self.pasts[0]
        self._move_data(length)
        step = Step(self._fine, past)
        # A shorter step would not shorten a jump of u, so Newton's method has to get across it.
        is_jump = self._fine.scheme.may_jump and self.controller.age == 0 and self._system.nonlinear
        guess = solve_stages(solver, step, self.least_size) if is_jump else solver.begin(step)
        lag = max(self._next_output - self.t, length)
        self._growth = self._growth_rate(step, guess, lag)
        if self._growth:
            if length > (longest := _E_FOLDINGS * self._time_scale(self._growth)):
                self.controller.length = 0.8 * longest
                return None
            lag = min(lag, self._time_scale(2 * self._growth))  # A growing error does not fade.

        rtol = self._newton_tolerance(length, max(lag, length))
        increments = solver.solve(step, guess, rtol, self.least_size)
        trial = self._with_cheaper_scheme(step, increments)
        defects = self._defects(trial, suspect)
        error = self._estimator.error(trial, past, self.relaxations, defects, lag, self.least_size)
        noise = _NOISE_MARGIN * solver.noise  # Shorter steps do not cure it.
        error = error / max(self.local_tol, noise, self._watch.noise) if not error < noise else 0.0
        if not np.isfinite(error):
            raise NewtonError("the reaction is not finite")
        if error > 1:
            self.controller.reject(length, error)
            return None
        coarse_increments = self._follow(trial, rtol)
        self.controller.accept(length, error)
        return self._advance(length, increments, coarse_increments)

    def _follow(self, trial: TrialStep, rtol: float) -> Array:
        """The cheaper scheme's step from its own past, with the finer one's Jacobians while those fit."""
        solver = self._solver
        step = Step(self._coarse, self.pasts[1], _ROUNDING_IN_K)
        if self._gap < _APART or not self._system.nonlinear:
            guess = trial.coarse_increments + solver.response(step, trial.coarse_step)
            return solver.solve(step, guess, rtol, self.least_size)
        solver.discard_jacobians()
        increments = solver.solve(step, solver.begin(step), rtol, self.least_size)
        solver.discard_jacobians()
        return increments

    def _move_data(self, length: float) -> None:
        if length < self.relaxations.shortest_step:
            self.relaxations, transfer = self.relaxations.extended(length / _SPARE_MODES)
            require_modes(self._system, self.relaxations)
            for past in self.pasts:
                past.modes = transfer @ past.modes
        self._is_averaged = self.t == 0 and self._watch.is_singular_at_zero(
            length * self._fine.scheme.nodes[0]
        )
        for data in (self._fine, self._coarse):
            data.move_to(
                self._watch.inside(self.t, self.t + length * data.scheme.nodes), length, self.relaxations
            )
        if self._is_averaged:
            self._fine.average_loads()
            self._coarse.average_loads(_LEFT_OUT)

    def _growth_rate(self, step: Step, guess: Array, lag: float) -> float:
        """The λ of the fastest `φ(∂_t) v = λ v`, or 0 if nothing grows much before the next output."""
        if not self._system.nonlinear or not self._solver.norms(np.array([*guess, step.start])).any():
            return 0.0  # An exact zero stays, however unstable it is.
        negligible, excessive = self._system.derivative.symbol(
            np.array([1 / lag, _E_FOLDINGS / step.data.length])
        )
        rate = self._solver.growth(negligible / 2, excessive)
        return rate if rate > negligible / 2 else 0.0

    def _time_scale(self, rate: float) -> float:
        """The 1/z for which `φ(z) = rate`: the time in which growth at that rate multiplies by e."""
        z = np.geomspace(0.1, 10 / SHORTEST, 200) / self._times[-1]
        return float(np.exp(-np.interp(np.log(rate), np.log(self._system.derivative.symbol(z)), np.log(z))))

    def _newton_tolerance(self, length: float, lag: float) -> float:
        """A false force that acts for one step fades like `(length/lag)^(1 − α)`. For a wave it grows."""
        now, later = self._system.derivative.symbol(np.array([1 / length, 1 / lag]))
        fading = now * length / (later * lag)
        return min(_NEWTON_SHARE * self.local_tol / fading, _LOOSEST_NEWTON)

    def _with_cheaper_scheme(self, step: Step, increments: Array) -> TrialStep:
        """Its stages lie so near the finer polynomial that one correction finds them."""
        coarse_step = Step(self._coarse, self.pasts[0])
        guess = self._fine.scheme.polynomial(self._coarse.scheme.nodes) @ increments
        correction = self._solver.correction(coarse_step, coarse_step.residual(guess))
        return TrialStep(step, increments, coarse_step, guess + correction)

    def _defects(self, trial: TrialStep, suspect: float | None) -> Array:
        system = self._system
        step = trial.step
        defects = np.zeros((2, self._system.size))
        times = [] if suspect is None or self._is_averaged else [suspect]
        if self.t > 0 and system.trace.has_general_functions:
            # A moving edge breaks the assembled data where the trace shows nothing. Between two stages the
            # schemes then differ, but before the first stage they would both miss it.
            times += self._watch.inside(self.t, np.array([self.t])).tolist()
        if times:
            state = step.start + trial.increments[-1]
            misses = [data_defect(system, step, state, t, (t - self.t) / step.data.length) for t in times]
            defects[0] = misses[system.norms(misses).argmax()]
            self._solver.enrich(step, defects[:1], negligible=0.0)  # It may act where nothing has so far.
        if system.nonlinear:
            defects[1] = reaction_defect(system, step, self.t, is_smooth=self.controller.age > 0)
        return defects

    def _advance(
        self, length: float, increments: Array, coarse_increments: Array
    ) -> tuple[StepPolynomial, StepPolynomial]:
        event = self._watch.next_event(self.t)
        end = event if length >= event - self.t else min(self.t + length, event)
        pieces = []
        for data, past, moves in zip(
            (self._fine, self._coarse), self.pasts, (increments, coarse_increments), strict=True
        ):
            pieces.append(StepPolynomial(data.scheme, self.t, end, past.state, moves))
            past.advance(data.map, moves)
        self._solver.accept(increments)
        self.t = end
        if self._system.nonlinear:
            self._system.nonlinear.require_admissible(self.pasts[0].state, self._fine.times[-1])
        self.peak = max(self.peak, *self._system.norms(past.state for past in self.pasts))
        self._watch_the_gap(length)
        if end == event:
            self.controller.land()
        return pieces[0], pieces[1]

    def _watch_the_gap(self, length: float) -> None:
        """Where growth parts the two solutions for long, their errors have chosen the way, perhaps alike.

        A sudden switch parts them too, but only by the error in its time.
        """
        self._gap = self.error(*(past.state for past in self.pasts))
        is_apart = self._gap > _STRAYED and (self._growth or self._time_apart)
        self._time_apart = self._time_apart + length if is_apart else 0.0
        self.has_strayed |= bool(self._time_apart > _LONG_APART * self.controller.age)
