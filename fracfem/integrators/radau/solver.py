"""Newton's method for the stages of a step, around one real solver for `σM + J` (theory, eq. 5.5).

Each iteration solves for the few directions that dominate the residuals of all stages, and adds the results
to a subspace. There the coupled, complex equations are solved exactly. So σ need only be roughly right, and
one factorisation serves many steps of different lengths.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fracfem.algebra.linear import ShiftedSolver
from fracfem.algebra.matrix import Matrix
from fracfem.algebra.policy import SolverError
from fracfem.checks import Array
from fracfem.integrators.radau.scales import PartScales
from fracfem.integrators.radau.step import Step, total
from fracfem.integrators.radau.subspace import Subspace
from fracfem.parallel import reduce
from fracfem.semidiscrete.system import SemidiscreteSystem

_EPS = float(np.finfo(float).eps)
# The Jacobian is taken at the stages nearest to these fractions of the step, and is linear in between.
_JACOBIANS_AT = (0.15, 0.85)
# The solver is renewed once its shift, or the Jacobian's diagonal, is off by more than this factor.
_STALE_FACTOR = 6.0
# A linear solve only gives a direction for the subspace, so it may be rough.
_LINEAR_RTOL = 1e-4
# A factorisation serves many steps, so the solver is chosen as for this number of solves.
_SOLVES_PER_MATRIX = 100
# An iteration that contracts needs far fewer, and a shorter step is cheaper than more.
_MOST_ITERATIONS = 24
# A direction of the residual waits for a later iteration if its effect is below this fraction of the largest.
_MINOR_FRACTION = 0.05
# A solve is assumed to damp the other directions this much less than it damped the dominant one.
_DAMPING_MARGIN = 10.0
# No better contraction is assumed, since the first iterations may gain more than later ones will.
_BEST_CONTRACTION = 0.02
# The increments keep this relative accuracy however small they are, since a reaction may amplify them.
_INCREMENT_RTOL = 1e-3
# An iteration that stalls above this relative error has failed, whatever rounding might explain.
_MOST_NOISE = 1e-3


class NewtonError(ArithmeticError):
    """The stages could not be solved. A shorter step may do."""


class StageSolver:
    """`begin` prepares for a step, and `solve` then serves any scheme on that step."""

    def __init__(self, system: SemidiscreteSystem) -> None:
        self._system = system
        self.subspace = Subspace(system)
        self._policy = replace(system.policy, symmetric=False) if system.nonlinear else system.policy
        self._masses = system.mass.diagonal()
        self._term_masses = np.array([term.mass.diagonal() for term in system.terms])
        self.scales = PartScales(system)
        self._is_constant = system.structure.is_steady and not system.nonlinear
        first = system.stiffness_at(0.0)
        self._jacobians = [first] if self._is_constant else [first.blank(), first.blank()]
        self._solver: ShiftedSolver | None = None
        self._accepted_increments = np.zeros((0, system.size))
        self._growing_mode = np.zeros(system.size)
        self._jacobian_nodes = _JACOBIANS_AT
        self._slopes: Array | None = None  # The reaction's slope at each dof.
        self.noise = 0.0  # The relative error at which rounding has lately stopped the iteration.

    def largest_norm(self, rows: Array) -> float:
        return float(self.scales.norms(rows).max())

    def solution_size(self, step: Step, increments: Array, least_sizes: ArrayLike) -> float:
        """What the error of the stages is relative to. From now on each part is measured on its own scale."""
        return self.scales.rescale(step.start + increments, least_sizes)

    def begin(self, step: Step) -> Array:
        """Predict the increments within the span of the last step, and linearise there."""
        system = self._system
        data = step.data
        self.shifts = np.abs(data.shifts).mean(axis=1)
        self._shift = float(self.shifts.sum())
        self.inertia = self.shifts @ self._term_masses  # The diagonal of σM.
        increments = np.zeros_like(data.loads)
        if self._slopes is None or not system.nonlinear:
            self._linearise(step, increments)
        self._restart(
            step, self._accepted_increments, self._jacobians[-1:] if system.nonlinear else self._jacobians
        )
        forces = data.loads - step.transport(step.start + increments)
        if system.nonlinear:
            forces += system.nonlinear.vector(step.start, data.times[0])
        increments = self.correction(step, forces - step.inertia(increments))
        if system.nonlinear:
            self._linearise(step, increments)
            self.subspace.use(self._jacobians)
        if self._solver and self._is_stale():
            self._solver = None
        self.scales.measure_coupling(step.start + increments[-1], self._shifted_times, self._metric)
        return increments

    def inertia_times(self, x: Array) -> Array:
        """`σM x`."""
        pairs = zip(self.shifts, self._system.terms, strict=True)
        return total(shift * (term.mass @ x) for shift, term in pairs)

    def _shifted_times(self, x: Array) -> Array:
        """`(σM + J) x`."""
        return self.inertia_times(x) + self._jacobians[-1] @ x

    def accept(self, increments: Array) -> None:
        """The increments of an accepted step seed the next one's subspace."""
        self._accepted_increments = increments
        self.noise /= 2

    def discard_jacobians(self) -> None:
        """After a failure, the Jacobians may belong to a state that has diverged."""
        self._slopes = None
        self._solver = None

    def linearise_at(self, step: Step, increments: Array) -> None:
        """Renew the Jacobians within a step, whose stages lie far from the prediction."""
        self._linearise(step, increments)
        self._restart(step, increments, self._jacobians)
        self._solver = None
        self._iterate = increments

    def _restart(self, step: Step, seeds: Array, jacobians: list[Matrix]) -> None:
        """With the constants among the test functions, each iterate conserves mass."""
        self._metric = self.inertia + np.abs(self._jacobians[-1].diagonal())
        constants = [] if step.data.conserved_weights is None else [np.ones(len(step.start))]
        self.subspace.restart(self._metric, jacobians, np.array([*constants, step.start]))
        self.subspace.extend(seeds)

    def _linearise(self, step: Step, increments: Array) -> None:
        """`J = K − R′(u)`, early and late in the step."""
        data = step.data
        reaction = self._system.nonlinear
        self._slopes = np.zeros(self._system.size)
        if self._is_constant:
            return
        stages = [int(np.abs(data.scheme.nodes - fraction).argmin()) for fraction in _JACOBIANS_AT]
        self._jacobian_nodes = tuple(data.scheme.nodes[stages])
        for jacobian, stage in zip(self._jacobians, stages, strict=True):
            terms = [(1.0, data.stiffness[stage])]
            if reaction:
                tangent = reaction.tangent(step.start + increments[stage], data.times[stage])
                # The derivative of √u is infinite at 0. A short step converges without such a tangent.
                if not reduce(self._system.comm, not np.isfinite(tangent.diagonal()).all()):
                    terms.append((-1.0, tangent))
                    self._slopes = reaction.slopes / self._masses
            jacobian.set_sum(*terms)

    def _scales(self) -> Array:
        """What the solver depends on at each dof: its damping of smooth functions, and of rough ones."""
        assert self._slopes is not None
        damping = self.inertia / self._masses + np.maximum(-self._slopes, 0)
        return np.array(
            [damping, damping + np.abs(self._jacobians[-1].diagonal() / self._masses + self._slopes)]
        )

    def _is_stale(self) -> bool:
        drift = np.abs(np.log(self._scales() / self._solver_scales)).max(initial=0)
        return bool(reduce(self._system.comm, drift, MPI.MAX) > np.log(_STALE_FACTOR))

    def precondition(self, rhs: Array) -> Array:
        if self._solver is None:
            PETSc.garbage_cleanup(self._system.comm)  # In parallel, PETSc defers freeing the old solver.
            masses = [term.mass for term in self._system.terms]
            self._solver = ShiftedSolver(self._policy, masses, _SOLVES_PER_MATRIX, _LINEAR_RTOL)
            self._solver.prepare(self.shifts, self._jacobians[-1])
            self._solver_scales = self._scales()
            self._solver_shift = self._shift
        return self._solver.solve(rhs)

    def enrich(self, step: Step, residuals: Array, negligible: float) -> float:
        """Extend the subspace by solves for the dominant residuals, and estimate the error they cause."""
        gram = reduce(self._system.comm, (residuals / self._metric) @ residuals.T)
        if not np.isfinite(gram).all():
            raise NewtonError("the reaction is not finite")
        if self.subspace.size == self._system.global_size or not gram.any():
            return 0.0
        directions = np.linalg.eigh(gram)[1].T[::-1] @ residuals
        # ‖(σM + J)⁻¹ r‖ ≤ ‖M⁻¹r‖/σ. A rough residual stays far below that, and the first solve tells how far.
        bounds = self.scales.norms(directions / self.inertia)
        if bounds[0] == 0:
            return 0.0
        solutions = [self.precondition(directions[0] / bounds[0])]
        gain = self.largest_norm(solutions[0][None]) * min(self._solver_shift / self._shift, 1)
        sizes = bounds * min(_DAMPING_MARGIN * gain, max(gain, 1))
        wanted = np.flatnonzero(sizes[1:] > max(negligible, _MINOR_FRACTION * gain * bounds[0])) + 1
        solutions += [self.precondition(directions[j] / bounds[j]) for j in wanted]
        if not self.subspace.has_room(len(solutions)):
            self._restart(step, self._iterate, self._jacobians)
        self.subspace.extend(np.array(solutions))
        return gain * bounds[0]

    def correction(self, step: Step, residuals: Array) -> Array:
        """Newton's correction within the subspace as it stands."""
        return self.subspace.solve_stages(step.data, self._late_weights(step), residuals)

    def response(self, step: Step, other: Step) -> Array:
        """By how much the increments from one past differ from those from another, to first order."""
        gap = step.start - other.start
        early = self._jacobians[0] @ gap
        late = self._jacobians[-1] @ gap
        flows = early + np.outer(self._late_weights(step), late - early)
        pairs = zip(step.terms, other.terms, strict=True)
        inertia = total(own.term.moments(own.history - others.history) for own, others in pairs)
        return self.correction(step, -flows - inertia)

    def _late_weights(self, step: Step) -> Array:
        """The weight of the late Jacobian at each stage."""
        early, late = self._jacobian_nodes
        return (step.data.scheme.nodes - early) / (late - early or 1)  # One stage has one Jacobian.

    def solve(self, step: Step, increments: Array, rtol: float, least_sizes: ArrayLike) -> Array:
        """Iterate from these increments to `rtol` times the solution's norm, or times `least_sizes`."""
        previous = np.inf
        best = np.inf
        for iteration in range(_MOST_ITERATIONS):
            self._iterate = increments
            residuals = step.residual(increments)
            allowed = rtol * self.solution_size(step, increments, least_sizes)
            estimated_error = self.enrich(step, residuals, allowed)
            correction = self.correction(step, residuals)
            increments = increments + correction
            size = self.solution_size(step, increments, least_sizes)
            change = max(self.largest_norm(correction), _MINOR_FRACTION * estimated_error)
            if not np.isfinite(change + size):
                raise NewtonError("the iteration overflowed")
            contraction = max(change / previous, _BEST_CONTRACTION) if iteration else 0.5
            remaining = change * contraction / (1 - contraction) if contraction < 0.9 else change
            wanted = min(rtol * size, _INCREMENT_RTOL * self.largest_norm(increments))
            if remaining <= max(wanted, 4 * _EPS * size):
                return increments
            if contraction > 0.5:  # The iteration has stalled, which is no failure at rounding level.
                if change <= max(rtol, self._rounding(step.start + increments[-1])) * size:
                    self.noise = max(self.noise, change / size if change > rtol * size else 0)
                    return increments
                if change > best and iteration > 1:
                    break
            previous = change
            best = min(best, change)
        raise NewtonError("Newton's method did not converge")

    def _rounding(self, state: Array) -> float:
        """The relative error that cancellation in `(σM + J) u` may cause, in the part where it is worst."""
        cancelling = self.scales.sums_by_part(self._metric * state**2)
        inertia = self.scales.sums_by_part(state * self.inertia_times(state))
        energy = self.scales.sums_by_part(state * (self._jacobians[-1] @ state))
        ratios = cancelling / (np.abs(inertia) + np.abs(energy) + 1e-300)
        return min(10 * _EPS * float(ratios.max()), _MOST_NOISE)

    def growth(self, negligible: float, excessive: float) -> float:
        """The largest λ for which some perturbation obeys `φ(∂_t) v = λ v`, or 0 if that is negligible.

        The reaction's slope bounds it. Where that bound matters, each call does one inverse iteration,
        unless the rate is already known to be `excessive`, which makes the solver's matrix indefinite.
        """
        assert self._slopes is not None
        bound = float(reduce(self._system.comm, self._slopes.max(initial=0), MPI.MAX))
        if bound <= negligible:
            return 0.0
        self.subspace.extend(np.array([np.maximum(self._slopes, 0), self._growing_mode]))
        rate, self._growing_mode = self.subspace.fastest_growth(bound)
        if rate < excessive and self.subspace.size < self._system.global_size:
            self.subspace.extend(self.precondition(self._system.mass @ self._growing_mode)[None])
            rate, self._growing_mode = self.subspace.fastest_growth(bound)
        structure = self._system.structure
        may_be_transient = structure.has_maximum_principle and not structure.is_symmetric
        if rate > excessive / 2 and may_be_transient and self._grows_slower_than(excessive / 2):
            return excessive / 2
        return float(np.clip(rate, 0, bound))

    def _grows_slower_than(self, rate: float) -> bool:
        """With advection, a Ritz value may only be growth on the way out of the domain.

        By the maximum principle, `(rate M + J) x = M 1` has a positive solution only if no mode is as fast.
        """
        PETSc.garbage_cleanup(self._system.comm)
        solver = ShiftedSolver(self._policy, [self._system.mass], 1, _LINEAR_RTOL)
        try:
            response = solver.prepare(rate, self._jacobians[-1]).solve(self._masses)
        except SolverError:
            return False
        return bool(reduce(self._system.comm, response.min(initial=1), MPI.MIN) > 0)
