"""The model linearised at an optimum: standard errors, correlations, and warnings where they fail."""

import numpy as np
from scipy import linalg

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.fitting.objective import UNDERFLOW, Objective
from fracfem.fitting.parameters import Values
from fracfem.fitting.predictors import Purpose
from fracfem.fitting.search import Optimum

# A column of the Jacobian below this fraction of the curves is the noise of its differences.
_DIFFERENCE_NOISE = 1e-7
# With unit columns, a singular value below this is within the error of the differences, and counts as 0.
_NULL_SINGULAR_VALUE = 1e-4
# A parameter is undetermined if a null vector has a component along it above this, which is more than noise.
_NULL_COMPONENT = 0.01
# A positive parameter below this fraction of its start may be on its way to 0.
_VANISHING = 1e-3
# Residuals below this fraction of the data say nothing about the model: they may be the solver's errors.
_EXACT_FIT = 1e-5


class Linearisation:
    """The model near the optimum, in all parameters. Arrays run over them in the order of `values`.

    Attributes:
        trial: The model at the optimum, to the tolerance.
        noise: The standard deviation of a weighted residual: 1 with sigma, and else an estimate.
    """

    def __init__(self, objective: Objective, optimum: Optimum) -> None:
        self._objective = objective
        self._optimum = optimum
        self.trial = trial = objective.evaluate(optimum.x, Purpose.FINAL)
        self.error_estimate = objective.predictor.error_estimate
        found = objective.values(optimum.x) | trial.linear
        self.values: Values = {name: found[name] for name in objective.family.names}
        self.degrees_of_freedom = len(trial.residuals) - len(found)
        is_known = objective.measurements.sigma is not None
        self.noise = (
            1.0 if is_known else float(linalg.norm(trial.residuals) / np.sqrt(self.degrees_of_freedom))
        )

        self._on_bounds: dict[str, str] = {}  # With what to add to the warning.
        self._weights = trial.linear.get("amplitude", 1.0) / objective.scale
        self._size = float(linalg.norm(self._weights * trial.observed))
        # Each column is the change of the residuals when its parameter changes by its `_units`.
        self._columns: dict[str, Array] = {}
        self._units: Values = {}
        self._add_linear_columns()
        for index in range(len(objective.parameters)):
            self._add_column(index)
        self._decompose()
        self._check_zero_bounds()

    def _add_linear_columns(self) -> None:
        for parameter in self._objective.family.linear:
            name = parameter.name
            column = self._objective.linear_column(name, self.trial.observed)
            self._units[name] = self._objective.data_size / max(np.abs(column).max(), UNDERFLOW)
            self._columns[name] = self._units[name] * column / self._objective.scale
            if np.isclose(self.values[name], [parameter.low, parameter.high], rtol=1e-9, atol=0).any():
                self._on_bounds[name] = ""

    def _add_column(self, index: int) -> None:
        """By a central difference, or a one-sided one beside a bound."""
        objective = self._objective
        x = self._optimum.x
        parameter = objective.parameters[index]
        step = min(objective.steps(x)[index], (objective.high[index] - objective.low[index]) / 2)
        failures = objective.failures
        low, high = parameter.finite_limits
        sides = [
            objective.neighbour(x, index, s) if low <= x[index] + s <= high else None for s in (-step, step)
        ]
        before, after = ((side or self.trial).observed for side in sides)
        width = step * max(sum(side is not None for side in sides), 1)
        self._columns[parameter.name] = self._weights * (after - before) / width
        self._units[parameter.name] = parameter.slope(x[index])
        if not all(sides):
            has_failed = objective.failures > failures
            cause = f" Beyond it, the model fails: {objective.failure}" if has_failed else ""
            self._on_bounds[parameter.name] = cause

    def _decompose(self) -> None:
        jacobian = np.array([self._columns[name] for name in self.values]).T
        self._norms = linalg.norm(jacobian, axis=0)
        self._norms[self._norms <= _DIFFERENCE_NOISE * self._size] = np.inf
        self._left, self._singular, self._right = linalg.svd(jacobian / self._norms, full_matrices=False)
        self._is_regular = self._singular >= _NULL_SINGULAR_VALUE
        self._is_undetermined = (np.abs(self._right[~self._is_regular]) > _NULL_COMPONENT).any(axis=0)

    def _check_zero_bounds(self) -> None:
        """A logarithm never reaches the bound 0, and its column vanishes. That is taken anew from 0."""
        objective = self._objective
        steps = dict(zip(self.values, self.response(-self.trial.residuals), strict=True))
        for index, parameter in enumerate(objective.parameters):
            name = parameter.name
            value = self.values[name]
            if not (parameter.is_logarithmic and parameter.low == 0 and value < _VANISHING * parameter.start):
                continue
            is_noise = linalg.norm(self._columns[name]) <= _DIFFERENCE_NOISE * self._size
            step = _VANISHING * parameter.start
            if not (is_noise or abs(steps[name]) > value / 2):
                continue
            if there := objective.neighbour(self._optimum.x, index, np.log1p(step / value)):
                change = self._weights * (there.observed - self.trial.observed)
                if linalg.norm(change) > _DIFFERENCE_NOISE * self._size:
                    self._columns[name] = change / _VANISHING
                    self._units[name] = parameter.start
                    self._on_bounds[name] = ""
                    self._decompose()

    @property
    def _scales(self) -> Array:
        """From the unknowns of the unit columns to the parameters."""
        return np.array([self._units[name] for name in self.values]) / self._norms

    def response(self, change: Array) -> Array:
        """The change of the parameters that best imitates this change of the weighted residuals."""
        regular = self._is_regular
        return self._scales * (
            (change @ self._left[:, regular] / self._singular[regular]) @ self._right[regular]
        )

    @property
    def stderr(self) -> Values:
        """It is infinite along a direction in which the model does not change."""
        regular = self._is_regular
        spread = linalg.norm(self._right[regular] / self._singular[regular, None], axis=0)
        errors = np.where(self._is_undetermined, np.inf, self.noise * self._scales * spread)
        return dict(zip(self.values, errors.tolist(), strict=True))

    @property
    def correlation(self) -> Array:
        root = self._right / np.maximum(self._singular, 1e-12)[:, None]
        root /= linalg.norm(root, axis=0)
        return root.T @ root

    def warn(self) -> None:
        """Warn of each reason why the values or their standard errors may not hold."""
        messages = []
        stderr = self.stderr
        if names := [name for name, error in stderr.items() if error == np.inf]:
            fault = f"tell {' and '.join(names)} apart" if len(names) > 1 else f"determine {names[0]}"
            messages.append(f"The data cannot {fault}. Vary fewer parameters, or observe more.")
        messages += [
            f"The optimum lies on a bound of {name}, at {self.values[name]:.4g}, "
            f"so the standard errors do not hold.{cause}"
            for name, cause in self._on_bounds.items()
        ]
        # An offset of 0 is as good as any other.
        uncertain = [
            n for n, error in stderr.items() if abs(self.values[n]) < error < np.inf and n != "offset"
        ]
        if uncertain:
            messages.append(
                f"The data hardly determine {', '.join(uncertain)}: the standard error exceeds the value."
            )
        if cause := self._convergence_failure(must_be_stationary=not messages):
            messages.insert(0, f"The fit did not converge: {cause}. Try another start.")
        for message in messages:
            diagnostics.warn(message, UserWarning)

    def _convergence_failure(self, must_be_stationary: bool) -> str:
        """Why this is not the optimum, if that can be seen."""
        residuals = self.trial.residuals
        if linalg.norm(residuals) <= _EXACT_FIT * self._objective.data_norm:
            return ""
        if not self._optimum.has_converged:
            return "the optimiser ran out of steps"
        if must_be_stationary:
            scatter = max(self.noise, linalg.norm(residuals) / np.sqrt(max(self.degrees_of_freedom, 1)))
            if linalg.norm(residuals @ self._left) > scatter:
                return "it stalled more than a standard error from the optimum"
        return ""
