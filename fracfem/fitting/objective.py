"""The weighted residuals, as a function of the parameters that change the problems."""

import copy
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.fitting.measurements import Measurements
from fracfem.fitting.parameters import Parameter, Values
from fracfem.fitting.predictors import OscillationError, Predictor, Purpose
from fracfem.fitting.problem_family import Family
from fracfem.runtime.progress import ProgressBar

# The relative step of differences. The error of a central one is then near the solver's default, 1e-8.
_STEP = 1e-4
# The square of a value below this underflows.
UNDERFLOW = np.sqrt(np.finfo(float).tiny)


class Trial(NamedTuple):
    """The model at one point. `observed` lacks the amplitude and offset, `linear`, which `fitted` has."""

    values: Values
    observed: Array
    linear: Values
    fitted: Array
    residuals: Array
    held_back: list[diagnostics.Diagnostic]

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def amplitude(self) -> float:
        return self.linear.get("amplitude", 1.0)


@dataclass
class History:
    """What the evaluations of one fit have met, on whatever mesh.

    Attributes:
        obstacles: The evaluations that gave no curves: the failures, and those that would have oscillated.
        failure: The exception of the last of these.
        least_rescaled_cost: The least cost so far, had each curve been free to take any factor.
        curve_factors: Those factors.
    """

    evaluations: int = 0
    failures: int = 0
    obstacles: int = 0
    failure: Exception | None = None
    least_cost: float = np.inf
    least_rescaled_cost: float = np.inf
    curve_factors: Array | None = None
    progress: ProgressBar | None = None

    def show_progress(self, rank: int) -> ProgressBar:
        """A line that counts the evaluations until it is closed: on rank 0, in a terminal or a notebook."""
        layout = "fit: {n} evaluations [{elapsed}]{postfix}"
        self.progress = ProgressBar(rank, in_notebook=True, bar_format=layout)
        return self.progress


class Objective:
    """The amplitude and the offset are solved for at each point, so the optimiser never sees them.

    Attributes:
        parameters: Those that the optimiser moves. Their coordinates are the vector x.
        linear: The amplitude and the offset, as far as they are solved for.
        residual_unit: The largest weighted datum. Residuals are in this unit, so that no test of the search
            depends on the size of the data or of sigma.
        weights: What each residual is multiplied by.
        data_norm: The norm of the data in those weights, or 1 if all are 0.
    """

    def __init__(
        self, family: Family, measured: Measurements, predictor: Predictor, history: History
    ) -> None:
        self.family = family
        self.measurements = measured
        self.predictor = predictor
        self.history = history
        self.parameters = family.parameters
        self.linear = family.linear
        roots = measured.root_weights
        self.residual_unit = float(np.abs(roots * measured.values).max() or roots.max())
        self.weights = roots / self.residual_unit
        self.data_norm = float(linalg.norm(self.weights * measured.values)) or 1.0
        self._held: Values = {}
        self._last: Trial | None = None

    def holding(self, name: str, value: float) -> "Objective":
        """The objective of the other parameters, with this one at a given value."""
        other = copy.copy(self)
        other.parameters = [each for each in self.parameters if each.name != name]
        other.linear = [each for each in self.linear if each.name != name]
        other._held = self._held | {name: value}
        other._last = None
        return other

    def values(self, x: Array) -> Values:
        return {p.name: p.value(coordinate) for p, coordinate in zip(self.parameters, x, strict=True)}

    def coordinates(self, values: Values) -> Array:
        return np.array([np.clip(p.coordinate(values[p.name]), *p.finite_limits) for p in self.parameters])

    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = np.reshape([p.limits for p in self.parameters], (-1, 2)).T
        return low, high

    @property
    def relative_step(self) -> float:
        """That of a difference. Errors that do not cancel in it call for the square root of their size."""
        predictor = self.predictor
        tol = predictor.settings.tol if predictor.errors_cancel else predictor.accuracy.tol
        return max(_STEP, float(np.sqrt(tol)))

    def step(self, parameter: Parameter, value: float) -> float:
        """The step of a difference. It leaves room for itself on one side at least."""
        return min(self.relative_step * parameter.typical_change(value), (parameter.high - parameter.low) / 4)

    def evaluate(self, values: Values, purpose: Purpose) -> Trial:
        """It raises what the model raises, and holds back its warnings, since it may not be the answer."""
        everything = values | self._held
        values = {parameter.name: everything[parameter.name] for parameter in self.family.parameters}
        if purpose is Purpose.STEP and self._last and self._last.values == values:
            return self._last
        if purpose is not Purpose.DIFFERENCE:
            self._last = None
        self.history.evaluations += 1
        quiet = nullcontext() if purpose is Purpose.FINAL else np.errstate(all="ignore")
        with diagnostics.collecting() as held_back, quiet:
            observed = self.measurements.points(self.predictor(values, purpose))
        if not (is_finite := np.isfinite(observed)).all():
            t = self.measurements.times[~is_finite][0]
            raise ValueError(f"What is observed is NaN or infinite at t = {t:g}, for {values}.")
        linear = self._best_linear(observed)
        fitted = linear.get("amplitude", 1.0) * observed + linear.get("offset", 0.0)
        residuals = self.weights * (fitted - self.measurements.values)
        trial = Trial(values, observed, linear, fitted, residuals, held_back)
        if purpose not in (Purpose.SCAN, Purpose.DIFFERENCE):
            self._last = trial
        if purpose is not Purpose.DIFFERENCE:
            self._note_rescaled_cost(trial)
        self._report(trial)
        return trial

    def attempt(self, values: Values, purpose: Purpose) -> Trial | None:
        """None if the model fails there, whatever the reason: the search goes on elsewhere."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                trial = self.evaluate(values, purpose)
                return trial if np.isfinite(trial.cost) else None
        except Exception as error:
            _raise_if_interrupted(error)
            self.history.obstacles += 1
            self.history.failures += not isinstance(error, OscillationError)
            self.history.failure = error.with_traceback(None)
            return None

    def cost(self, values: Values, purpose: Purpose) -> float:
        trial = self.attempt(values, purpose)
        return np.inf if trial is None else trial.cost

    def neighbour(
        self, values: Values, parameter: Parameter, change: float, purpose: Purpose = Purpose.DIFFERENCE
    ) -> Trial | None:
        """The model after a change of one parameter. None on or beyond a bound too."""
        moved = values[parameter.name] + change
        if not parameter.low < moved < parameter.high:
            return None
        return self.attempt(values | {parameter.name: moved}, purpose)

    def effect(self, trial: Trial, other: Trial) -> Array:
        """The change of the weighted curves from one trial to the other, with the amplitude of the first."""
        return self.weights * trial.amplitude * (other.observed - trial.observed)

    def jacobian(self, x: Array) -> Array:
        """By one-sided differences, which are enough to find the way."""
        revision = self.predictor.revision
        columns = self._differences(self.values(x))
        if self.predictor.revision != revision:  # The model has improved meanwhile.
            self._last = None
            columns = self._differences(self.values(x))
        return columns

    def _differences(self, values: Values) -> Array:
        here = self.evaluate(values, Purpose.STEP)
        columns = np.zeros((len(self.parameters), len(self.weights)))
        for index, parameter in enumerate(self.parameters):
            value = values[parameter.name]
            size = self.step(parameter, value)
            for step in (size, -size):
                if there := self.neighbour(values, parameter, step):
                    width = parameter.coordinate(value + step) - parameter.coordinate(value)
                    columns[index] = (there.residuals - here.residuals) / width
                    break
        return columns.T

    @staticmethod
    def linear_column(name: str, observed: Array) -> Array:
        """The derivative of `amplitude · observed + offset` by one of those two."""
        return observed if name == "amplitude" else np.ones(len(observed))

    def _best_linear(self, observed: Array) -> Values:
        """The amplitude and the offset, by linear least squares within their bounds."""
        held = {p.name: self._held[p.name] for p in self.family.linear if p.name in self._held}
        if not self.linear:
            return held
        names = [parameter.name for parameter in self.linear]
        columns = self.weights * np.array([self.linear_column(name, observed) for name in names])
        known = held.get("offset", 0.0) + (0 if "amplitude" in names else held.get("amplitude", 1) * observed)
        target = self.weights * (self.measurements.values - known)
        sizes = np.abs(columns).max(axis=1)
        sizes[sizes < UNDERFLOW] = 1  # All has decayed, and no amplitude brings it back.
        low, high = np.array([[p.low, p.high] for p in self.linear]).T * sizes
        best = optimize.lsq_linear(columns.T / sizes, target, (low, high), method="bvls").x
        return held | dict(zip(names, (best / sizes).tolist(), strict=True))

    def _note_rescaled_cost(self, trial: Trial) -> None:
        """It costs nothing, and shows afterwards whether the data are in other units than the model."""
        curve = self.measurements.curve
        count = len(self.measurements.curves)
        model = self.weights * trial.fitted
        data = self.weights * self.measurements.values
        with np.errstate(all="ignore"):
            squares = np.bincount(curve, model**2, count)
            factors = np.where(squares > UNDERFLOW, np.bincount(curve, model * data, count) / squares, 1)
            cost = float(np.sum((factors[curve] * model - data) ** 2))
        if cost < self.history.least_rescaled_cost:
            self.history.least_rescaled_cost = cost
            self.history.curve_factors = factors

    def _report(self, trial: Trial) -> None:
        if (progress := self.history.progress) is None:
            return
        with np.errstate(over="ignore"):
            if trial.cost < self.history.least_cost:
                self.history.least_cost = trial.cost
                misfit = np.sqrt(np.mean((trial.fitted - self.measurements.values) ** 2))
                best = ", ".join(f"{name} = {v:.4g}" for name, v in (trial.values | trial.linear).items())
                progress.set_postfix_str(f"rms {misfit:.3g} at {best}", refresh=False)
        progress.update()


def _raise_if_interrupted(error: Exception) -> None:
    """A compiled library may turn a Ctrl-C in one of its callbacks into an error of its own."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__
