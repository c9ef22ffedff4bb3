"""The curves that a set of parameter values predicts, from as few linear solves as will do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.fitting.basis_reuse import SystemSignature
from fracfem.fitting.measurements import Measurements
from fracfem.fitting.parameters import Values
from fracfem.fitting.problem_family import Family
from fracfem.integrators.choice import refusal
from fracfem.integrators.interface import Equation, Outcome, Report, ReusableBasis
from fracfem.integrators.trajectory import Trajectory
from fracfem.model.form_problem import FormProblem, derivative_of
from fracfem.model.problem import Problem, data_of
from fracfem.model.quantities import Quantity
from fracfem.schemes.method import Method
from fracfem.solve import Job
from fracfem.space.elements import SpaceMethod

# This tolerance is enough to tell which way the optimum lies.
_ROUGH_TOL = 1e-3
# A basis stays roughly right while the rates that the times probe change by less than this factor.
_NEAR = 4.0
# Beyond this factor its first shifts and vectors are of no use, and a new basis is smaller.
_FAR = 1e4


class Purpose(Enum):
    """What a prediction is for."""

    SCAN = auto()  # A rough look.
    STEP = auto()  # A step of the optimiser.
    DIFFERENCE = auto()  # A difference with the last step, whose errors must cancel: no basis changes.
    FINAL = auto()  # Meets the tolerance.


@dataclass(frozen=True)
class Settings:
    """How each problem is solved."""

    space: SpaceMethod | None
    method: Method | None
    tol: float
    petsc_options: Mapping[str, Any] | None

    def job(self, problem: Problem | FormProblem, times: Array) -> Job:
        return Job(problem, times, self.space, self.method, self.tol, self.petsc_options)


class _SharedBasis:
    """A job's basis, grown for one equation after another.

    Attributes:
        changes: How often its vectors have changed.
    """

    def __init__(self, job: Job, basis: ReusableBasis) -> None:
        self.job = job
        self.basis = basis
        self.changes = 0
        times = job.run.times
        self._rates = 1 / times[times > 0][[0, -1]]
        self._served_eigenvalues: list[Array] = []

    def trajectory(self, equation: Equation, purpose: Purpose) -> Trajectory:
        # The eigenvalues of M⁻¹K that matter at the first and at the last time.
        log_eigenvalues = np.log(equation.derivative.symbol(self._rates) / equation.stiffness_scale)
        distances = [np.abs(log_eigenvalues - each).max() for each in self._served_eigenvalues]
        if purpose is Purpose.FINAL:
            if not distances or distances[0] < np.log(_FAR):
                self._converge(equation, log_eigenvalues, 1.0)
            has_moved = distances and distances[0] > np.log(_NEAR)
            if has_moved and (distances[0] >= np.log(_FAR) or self.basis.error_estimate > self._tol):
                self._restart()
                self._converge(equation, log_eigenvalues, 1.0)
        elif purpose is not Purpose.DIFFERENCE and min(distances, default=np.inf) > np.log(_NEAR):
            self._converge(equation, log_eigenvalues, max(_ROUGH_TOL / self._tol, 1))
        return self.basis.trajectory(equation)

    @property
    def _tol(self) -> float:
        return self.job.integrator.tol

    def _converge(self, equation: Equation, log_eigenvalues: Array, slack: float) -> None:
        before = self.job.work.linear_solves
        try:
            self.basis.converge(equation, slack)
        except Exception:
            self._restart()  # The basis may be incomplete.
            raise
        self._served_eigenvalues.append(log_eigenvalues)
        self.changes += self.job.work.linear_solves > before

    def can_restart(self) -> bool:
        """A new basis reads the job's time factors again, which a later problem may have changed in place."""
        run = self.job.run
        return run.record.changed_function(run.system.read_by_steps) is None

    def _restart(self) -> None:
        self.basis = self.job.integrator.reusable_basis() or self.basis
        self._served_eigenvalues = []


class Predictor(ABC):
    """Gives the model's value for each measured point, before any amplitude and offset.

    Attributes:
        linear_solves: Those of all predictions so far.
        error_estimate: The error in time of the last final prediction.
    """

    def __init__(self, family: Family, measurements: Measurements, settings: Settings) -> None:
        self._family = family
        self._measurements = measurements
        self._settings = settings
        self._times = measurements.run_times
        self.linear_solves = 0
        self.error_estimate: float | None = None

    @abstractmethod
    def __call__(self, values: Values, purpose: Purpose) -> Array: ...

    def refine(self, values: Values) -> bool:
        """Make the steps near these values accurate. Tells whether that changed their predictions."""
        return False

    def _trajectory(self, shared: _SharedBasis, equation: Equation, purpose: Purpose) -> Trajectory:
        before = shared.job.work.linear_solves
        try:
            trajectory = shared.trajectory(equation, purpose)
        finally:
            self.linear_solves += shared.job.work.linear_solves - before
        if purpose is Purpose.FINAL:
            self.error_estimate = error = shared.basis.error_estimate
            if not error <= (tol := self._settings.tol):
                diagnostics.warn(f"tol = {tol:g} was not met at the optimum: the error is about {error:.1e}.")
        return trajectory


class AssemblingPredictor(Predictor):
    """Assembles each problem. If it is a variant of the last one, it takes over that one's basis."""

    _last: tuple[SystemSignature, _SharedBasis] | None = None

    def __call__(self, values: Values, purpose: Purpose) -> Array:
        settings = self._settings
        if purpose is Purpose.SCAN:
            settings = replace(settings, tol=max(settings.tol, _ROUGH_TOL))
        job = settings.job(self._family.build(values), self._times)
        if isinstance(job.run.problem, Problem) and (basis := job.integrator.reusable_basis()):
            solution = job.solution(self._through_basis(job, basis, purpose))
        else:
            solution = job.solve()
            self.linear_solves += solution.stats.linear_solves
            self.error_estimate = solution.stats.error_estimate
        curves = [curve.read(solution, curve.times) for curve in self._measurements.curves]
        return self._measurements.points(curves)

    def _through_basis(self, job: Job, own: ReusableBasis, purpose: Purpose) -> Outcome:
        signature = SystemSignature(job.run.system, self._times)
        # The next problem may need a new basis, whose errors would not cancel, so each step is accurate.
        purpose = Purpose.FINAL if purpose is Purpose.STEP else purpose
        variant = self._last and signature.variant_of(self._last[0])
        if self._last and variant and self._last[1].can_restart():
            shared = self._last[1]
            trajectory = self._trajectory(shared, variant, purpose)
        else:
            shared = _SharedBasis(job, own)
            if purpose is Purpose.FINAL:
                self._last = signature, shared
            needed = Purpose.SCAN if purpose is Purpose.SCAN else Purpose.FINAL
            trajectory = self._trajectory(shared, Equation(job.run.system.derivative), needed)
        basis = shared.basis
        return Outcome(trajectory, Report(repr(job.integrator.method), basis.vectors, basis.error_estimate))


class RescalingPredictor(Predictor):
    """For an order, a factor on M and one on K: no problem is assembled but the first."""

    def __init__(
        self, family: Family, measurements: Measurements, settings: Settings, first: Job, basis: ReusableBasis
    ) -> None:
        super().__init__(family, measurements, settings)
        self._shared = _SharedBasis(first, basis)
        quantities = [c.observable for c in measurements.curves if isinstance(c.observable, Quantity)]
        self._observers = [first.run.observer(quantity) for quantity in quantities]

    def __call__(self, values: Values, purpose: Purpose) -> Array:
        equation = self._equation(values)
        trajectory = self._trajectory(self._shared, equation, purpose)
        pairs = zip(self._observers, self._measurements.curves, strict=True)
        curves = [observer(trajectory, curve.times, equation) for observer, curve in pairs]
        return self._measurements.points(curves)

    def refine(self, values: Values) -> bool:
        before = self._shared.changes
        self._trajectory(self._shared, self._equation(values), Purpose.FINAL)
        return self._shared.changes > before

    def _equation(self, values: Values) -> Equation:
        factors = {name: values[name] / start for name, start in self._family.starts.items()}
        derivative = factors.get("capacity", 1) * derivative_of(self._family.build(values))
        stiffness_scale = factors.get("diffusivity", 1)
        system = self._shared.job.run.system
        # The load of a lifting is a product with K, and scales with it.
        loads = (1.0,) * len(system.source_load.separable) + (stiffness_scale,) * len(
            system.lifting.separable
        )
        return Equation(derivative, stiffness_scale, load_scales=loads)


def predictor(family: Family, measurements: Measurements, settings: Settings) -> Predictor:
    if _only_rescales(family) and all(isinstance(c.observable, Quantity) for c in measurements.curves):
        first = settings.job(family.build(family.starts), measurements.run_times)
        if (basis := first.integrator.reusable_basis()) and _takes_all_orders(first, family):
            return RescalingPredictor(family, measurements, settings, first, basis)
    return AssemblingPredictor(family, measurements, settings)


def _only_rescales(family: Family) -> bool:
    if not isinstance(family.source, Problem):
        return False
    data = data_of(family.source)
    only_diffuses = not (data.absorption or data.velocity or any(part.coefficient for part in data.boundary))
    allowed = {"order", "capacity", "diffusivity"} if only_diffuses else {"order", "capacity"}
    return all(parameter.name in allowed for parameter in family.parameters)


def _takes_all_orders(first: Job, family: Family) -> bool:
    """The method for the start may not take the highest order within the bounds."""
    highest = {p.name: p.value(np.inf) for p in family.parameters if p.name == "order"}
    derivative = derivative_of(family.build(family.starts | highest))
    return refusal(first.integrator.method, first.run.system, derivative) is None
