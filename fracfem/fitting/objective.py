"""The weighted residuals, as a function of the coordinates of the parameters that change the problem."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.fitting.measurements import Measurements
from fracfem.fitting.parameters import Values
from fracfem.fitting.predictors import Predictor, Purpose
from fracfem.fitting.problem_family import Family
from fracfem.runtime.progress import ProgressBar

# The relative step of differences. The error of a central one is then near the solver's default, 1e-8.
_STEP = 1e-4
# The square of a value below this underflows.
UNDERFLOW = np.sqrt(np.finfo(float).tiny)


class Trial(NamedTuple):
    """The model at one point. `observed` lacks the amplitude and offset, `linear`, which `fitted` has."""

    observed: Array
    linear: Values
    fitted: Array
    residuals: Array


class Objective:
    """The amplitude and the offset are solved for at each point, so the optimiser never sees them.

    Attributes:
        scale: What each residual is divided by: sigma, or else the size of the data.
        data_size: The largest magnitude of the data, or 1 if all are 0.
        data_norm: The norm of the data, each divided by its scale.
        first_solves: The linear solves that the first evaluation took.
        failure: The exception of the last evaluation that failed.
    """

    def __init__(self, family: Family, measurements: Measurements, predictor: Predictor, tol: float) -> None:
        self.family = family
        self.measurements = measurements
        self.predictor = predictor
        self.parameters = family.parameters
        self.data_size = np.abs(measurements.values).max() or 1.0
        sigma = self.data_size if measurements.sigma is None else measurements.sigma
        self.scale = np.full(len(measurements.values), sigma)
        self.data_norm = linalg.norm(measurements.values / self.scale)
        self.low, self.high = np.reshape([p.limits for p in self.parameters], (-1, 2)).T
        self.start = np.clip([p.coordinate(p.start) for p in self.parameters], self.low, self.high)
        self.is_logarithmic = np.array([p.is_logarithmic for p in self.parameters], dtype=bool)
        self.evaluations = 0
        self.failures = 0
        self.first_solves = 0
        self.failure: Exception | None = None
        self._step = max(_STEP, np.sqrt(tol))
        self._least_cost = np.inf
        self._last: tuple[bytes, Trial] | None = None
        self._progress: ProgressBar | None = None

    def values(self, x: Array) -> Values:
        return {p.name: p.value(coordinate) for p, coordinate in zip(self.parameters, x, strict=True)}

    def steps(self, x: Array) -> Array:
        """The step of a difference, for each coordinate."""
        return self._step * np.array([p.typical_change(c) for p, c in zip(self.parameters, x, strict=True)])

    def evaluate(self, x: Array, purpose: Purpose) -> Trial:
        """It raises what the model raises. Only a final evaluation warns, since no other is the answer."""
        if purpose is Purpose.STEP and self._last and self._last[0] == x.tobytes():
            return self._last[1]
        if purpose is not Purpose.DIFFERENCE:
            self._last = None
        self.evaluations += 1
        if purpose is Purpose.FINAL:
            observed = self.predictor(self.values(x), purpose)
        else:
            with diagnostics.collecting(), np.errstate(all="ignore"):
                observed = self.predictor(self.values(x), purpose)
        if self.evaluations == 1:
            self.first_solves = self.predictor.linear_solves
        if not (is_finite := np.isfinite(observed)).all():
            t = self.measurements.times[~is_finite][0]
            raise ValueError(f"What is observed is NaN or infinite at t = {t:g}, for {self.values(x)}.")
        linear = self._best_linear(observed)
        fitted = linear.get("amplitude", 1.0) * observed + linear.get("offset", 0.0)
        trial = Trial(observed, linear, fitted, (fitted - self.measurements.values) / self.scale)
        if purpose is Purpose.STEP:
            self._last = x.tobytes(), trial
        self._report(x, trial)
        return trial

    def attempt(self, x: Array, purpose: Purpose) -> Trial | None:
        """None if the model fails there, whatever the reason: the search goes on elsewhere."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                trial = self.evaluate(x, purpose)
                return trial if np.isfinite(trial.residuals @ trial.residuals) else None
        except Exception as error:
            _raise_if_interrupted(error)
            self.failures += 1
            self.failure = error.with_traceback(None)
            return None

    def residuals(self, x: Array, purpose: Purpose = Purpose.STEP) -> Array:
        """They are infinite where the model fails, which makes the optimiser take a shorter step."""
        trial = self.attempt(x, purpose)
        return np.full(len(self.scale), np.inf) if trial is None else trial.residuals

    def neighbour(self, x: Array, index: int, step: float) -> Trial | None:
        """The model a step away in one coordinate. None beyond a bound too."""
        moved = x.copy()
        moved[index] += step
        is_inside = self.low[index] <= moved[index] <= self.high[index]
        return self.attempt(moved, Purpose.DIFFERENCE) if is_inside else None

    def jacobian(self, x: Array) -> Array:
        """By one-sided differences, which are enough to find the way."""
        here = self.residuals(x)
        columns = np.zeros((len(x), len(self.scale)))
        for index, size in enumerate(np.minimum(self.steps(x), (self.high - self.low) / 2)):
            for step in (size, -size):
                if there := self.neighbour(x, index, step):
                    columns[index] = (there.residuals - here) / step
                    break
        return columns.T

    def refine(self, x: Array) -> bool:
        """Make the model accurate near x. Tells whether that changed it."""
        self._last = None
        with diagnostics.collecting(), np.errstate(all="ignore"):
            return self.predictor.refine(self.values(x))

    @staticmethod
    def linear_column(name: str, observed: Array) -> Array:
        """The derivative of `amplitude · observed + offset` by one of those two."""
        return observed if name == "amplitude" else np.ones(len(observed))

    def _best_linear(self, observed: Array) -> Values:
        """The amplitude and the offset, by linear least squares within their bounds."""
        if not (linear := self.family.linear):
            return {}
        names = [parameter.name for parameter in linear]
        columns = np.array([self.linear_column(name, observed) for name in names]) / self.scale
        target = (self.measurements.values - (0 if "amplitude" in names else observed)) / self.scale
        sizes = np.abs(columns).max(axis=1)
        sizes[sizes < UNDERFLOW] = 1  # All has decayed, and no amplitude brings it back.
        low, high = np.array([[p.low, p.high] for p in linear]).T * sizes
        best = optimize.lsq_linear(columns.T / sizes, target, (low, high), method="bvls").x
        return dict(zip(names, (best / sizes).tolist(), strict=True))

    def show_progress(self, rank: int) -> ProgressBar:
        """A line that counts the evaluations until it is closed: on rank 0, in a terminal or a notebook."""
        layout = "fit: {n} evaluations [{elapsed}]{postfix}"
        self._progress = ProgressBar(rank, in_notebook=True, bar_format=layout)
        return self._progress

    def _report(self, x: Array, trial: Trial) -> None:
        if self._progress is None:
            return
        if (cost := float(trial.residuals @ trial.residuals)) < self._least_cost:
            self._least_cost = cost
            misfit = np.sqrt(np.mean((trial.fitted - self.measurements.values) ** 2))
            best = ", ".join(f"{name} = {v:.4g}" for name, v in (self.values(x) | trial.linear).items())
            self._progress.set_postfix_str(f"rms {misfit:.3g} at {best}", refresh=False)
        self._progress.update()


def _raise_if_interrupted(error: Exception) -> None:
    """A compiled library may turn a Ctrl-C in one of its callbacks into an error of its own."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__
