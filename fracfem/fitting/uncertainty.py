"""The model linearised at an optimum: standard errors, correlations, and how far they hold."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fracfem.checks import Array
from fracfem.fitting.objective import UNDERFLOW, Objective, Trial
from fracfem.fitting.parameters import Parameter, Values
from fracfem.fitting.predictors import Purpose
from fracfem.fitting.scales import change_with_effect

# A parameter's typical change has no effect but noise if it moves the curves by less than this fraction.
_DIFFERENCE_NOISE = 1e-7
# One below this fraction calls for a wider difference, as that of a value near 0 does.
_WEAK_EFFECT = 1e-3
# The wider difference has the effect that the usual one has at this fraction.
_FAIR_EFFECT = 0.1
# It is at most this multiple of the parameter's unit, beyond which rounding alone may have an effect.
_WIDEST = 1e12
# With unit columns, a singular value below this is within the error of the differences, and counts as 0.
_NULL_SINGULAR_VALUE = 1e-4
# A quantity is undetermined if a null vector has a component along it above this, which is more than noise.
_NULL_COMPONENT = 0.01
# Below this relative error, the intervals of a value and of its logarithm are nearly the same.
_SMALL_ERROR = 0.1
# The model counts as linear in a parameter if a change has the predicted effect to within this fraction.
_NEARLY_LINEAR = 0.25
# It counts as linear in the logarithm once it is this fraction of the way there, as a square root of it is.
_RATHER_LOGARITHMIC = 1 / 3


class Curvature(NamedTuple):
    """Across a parameter's error: whether the model is far from linear, and rather so in the logarithm."""

    is_strong: bool
    is_logarithmic: bool


class Covariance(NamedTuple):
    """The covariance of the parameters is `root rootᵀ`, and infinite along the rows of `null`.

    Both are for the parameters divided by `scales`, in which the Jacobian has columns of length 1 or 0.
    """

    scales: Array
    root: Array
    null: Array

    def stderr(self, gradients: Array) -> Array:
        """Those of some functions of the parameters, from a row of derivatives for each."""
        scaled = gradients * self.scales
        lengths = linalg.norm(scaled, axis=1)
        is_undetermined = linalg.norm(scaled @ self.null.T, axis=1) > _NULL_COMPONENT * lengths
        return np.where(is_undetermined, np.inf, linalg.norm(scaled @ self.root, axis=1))


class Linearisation:
    """The model near a trial, in all parameters. Arrays run over them in the order of `values`.

    Attributes:
        differences: For each parameter of the problems, the two values that its derivative comes from.
        on_bounds: The parameters that lie on a bound, each with the model's failure beyond it, if any.
        without_effect: Those that do not change the curves.
    """

    def __init__(self, objective: Objective, trial: Trial) -> None:
        self._objective = objective
        self.trial = trial
        self.degrees_of_freedom = objective.measurements.count - len(objective.family.names)
        self.differences: dict[str, tuple[float, float]] = {}
        self.on_bounds: dict[str, Exception | None] = {}
        self._size = float(linalg.norm(objective.weights * trial.amplitude * trial.observed))
        columns = {each.name: self._linear_column(each) for each in objective.linear}
        columns |= {each.name: self._column(each) for each in objective.parameters}
        self.columns = {name: columns[name] for name in self.values}
        self.without_effect = [name for name, column in self.columns.items() if not column.any()]
        jacobian = np.array(list(self.columns.values())).T
        self._scales = 1 / np.array([linalg.norm(column) or 1.0 for column in jacobian.T])
        self._left, self._singular, self._right = linalg.svd(jacobian * self._scales, full_matrices=False)
        self._is_regular = self._singular >= _NULL_SINGULAR_VALUE

    @property
    def values(self) -> Values:
        found = self.trial.values | self.trial.linear
        return {name: found[name] for name in self._objective.family.names}

    @property
    def noise(self) -> float:
        """The standard deviation of a weighted residual: known from sigma, or else an estimate."""
        if self._objective.measurements.sigma is not None:
            return 1 / self._objective.residual_unit
        return float(np.sqrt(self.trial.cost / self.degrees_of_freedom))

    def _linear_column(self, parameter: Parameter) -> Array:
        if np.isclose(self.values[parameter.name], [parameter.low, parameter.high], rtol=1e-9, atol=0).any():
            self.on_bounds[parameter.name] = None
        return self._objective.weights * self._objective.linear_column(parameter.name, self.trial.observed)

    def _column(self, parameter: Parameter) -> Array:
        """The derivative of the weighted curves by the parameter's value."""
        objective = self._objective
        name = parameter.name
        value = self.values[name]
        step = objective.step(parameter, value)
        obstacles = objective.history.obstacles
        sides = [objective.neighbour(self.trial.values, parameter, change) for change in (-step, step)]
        if not all(sides):
            self.on_bounds[name] = (
                objective.history.failure if objective.history.obstacles > obstacles else None
            )
        column = self._difference(name, *sides)
        effect = linalg.norm(column) * parameter.typical_change(value)
        if effect < _WEAK_EFFECT * self._size and (wider := self._wider_sides(parameter, step, effect)):
            return self._difference(name, *wider)
        # Data that are all 0 drive the curves down until the sum of squares underflows.
        return column if effect > max(_DIFFERENCE_NOISE * self._size, UNDERFLOW) else np.zeros(len(column))

    def _difference(self, name: str, *sides: Trial | None) -> Array:
        """Central, or one-sided if a side is missing."""
        first, second = (side or self.trial for side in sides)
        self.differences[name] = first.values[name], second.values[name]
        change = self._objective.effect(self.trial, second) - self._objective.effect(self.trial, first)
        return change / ((second.values[name] - first.values[name]) or 1)

    def _wider_sides(self, parameter: Parameter, step: float, effect: float) -> list[Trial | None] | None:
        """The ends of a difference that stands clear of the errors, if the model is linear across one."""
        objective = self._objective
        trial = self.trial
        wanted = _FAIR_EFFECT * objective.relative_step * self._size
        first = step * _FAIR_EFFECT / max(effect / self._size, _DIFFERENCE_NOISE)
        span = first, _WIDEST * parameter.unit
        if (there := change_with_effect(objective, trial, parameter, wanted, span, Purpose.CHECKED)) is None:
            return None
        change = there.values[parameter.name] - trial.values[parameter.name]
        opposite = objective.neighbour(trial.values, parameter, -change, Purpose.CHECKED)
        other = opposite or objective.neighbour(trial.values, parameter, change / 2, Purpose.CHECKED)
        expected = objective.effect(trial, there) * (-1 if opposite else 0.5)
        if other is None or _mismatch(objective.effect(trial, other), expected) > _NEARLY_LINEAR:
            return None
        return [opposite, there]

    def response(self, change: Array) -> Array:
        """The change of the parameters that best imitates this change of the weighted residuals."""
        regular = self._is_regular
        return self._scales * (
            change @ self._left[:, regular] / self._singular[regular] @ self._right[regular]
        )

    def remainder(self, residuals: Array) -> Array:
        """The part of these residuals that no change of the parameters removes."""
        left = self._left[:, self._is_regular]
        return residuals - left @ (residuals @ left)

    def newton_step(self) -> Values:
        """The Gauss–Newton step of the problems' parameters, holding those that would cross a bound."""
        objective = self._objective
        bounded = {each.name: each for each in (*objective.parameters, *objective.linear)}
        free = [name for name in self.values if name not in [*self.on_bounds, *self.without_effect]]
        while free:
            columns = np.array([self.columns[name] for name in free]).T
            lengths = np.array([linalg.norm(column) for column in columns.T])
            changes = (
                linalg.lstsq(columns / lengths, -self.trial.residuals, _NULL_SINGULAR_VALUE)[0] / lengths
            )
            step = dict(zip(free, changes.tolist(), strict=True))
            inside = [n for n in free if bounded[n].low < self.values[n] + step[n] < bounded[n].high]
            if inside == free:
                return {name: change for name, change in step.items() if name in self.trial.values}
            free = inside
        return {}

    @property
    def covariance(self) -> Covariance:
        regular = self._is_regular
        root = self.noise * (self._right[regular] / self._singular[regular, None]).T
        return Covariance(self._scales, root, self._right[~regular])

    @property
    def stderr(self) -> Values:
        """It is infinite along a direction in which the model does not change."""
        errors = self._scales * self.covariance.stderr(np.diag(1 / self._scales))
        return dict(zip(self.values, errors.tolist(), strict=True))

    @property
    def correlation(self) -> Array:
        root = self._right / np.maximum(self._singular, 1e-12)[:, None]
        root /= linalg.norm(root, axis=0)
        return root.T @ root

    def curvatures(self) -> dict[str, Curvature]:
        """Those of the parameters whose errors are so large that it matters."""
        return {
            each.name: self._curvature(each)
            for each in self._objective.parameters
            if self.stderr[each.name]
            > (_SMALL_ERROR if each.is_logarithmic else 1) * abs(self.values[each.name])
        }

    def _curvature(self, parameter: Parameter) -> Curvature:
        """Move by two standard errors, and see which move the linearised model would read from the curves."""
        name = parameter.name
        value = self.values[name]
        error = self.stderr[name]
        # Exact data have errors that would be lost in those of the solver.
        reach = max(2 * error, *(abs(side - value) for side in self.differences[name]))
        for change in (reach, -reach):
            if not parameter.low < value + change < parameter.high:
                continue
            if there := self._objective.attempt(self._along_valley(name, change), Purpose.CHECKED):
                ratio = (
                    self.response(there.residuals - self.trial.residuals)[list(self.values).index(name)]
                    / change
                )
                if_logarithmic = (
                    np.log1p(change / value) * value / change if parameter.is_logarithmic else 1.0
                )
                fraction = (ratio - 1) / (if_logarithmic - 1) if parameter.is_logarithmic else 0.0
                return Curvature(abs(ratio - 1) > _NEARLY_LINEAR, fraction > _RATHER_LOGARITHMIC)
        return Curvature(is_strong=True, is_logarithmic=parameter.is_logarithmic)

    def _along_valley(self, name: str, change: float) -> Values:
        """The values after this change of one, with which the others go as their correlations say."""
        scales, root, _ = self.covariance
        index = list(self.values).index(name)
        covariances = root @ root[index]
        moves = dict(
            zip(
                self.values, change * (scales / scales[index]) * covariances / covariances[index], strict=True
            )
        )
        values = self.trial.values | {name: self.values[name] + change}
        for each in self._objective.parameters:
            if each.name != name and self.stderr[each.name] < np.inf:
                own = self.values[each.name]
                moved = own + moves[each.name]
                if each.is_logarithmic and moved < own:  # It must not reach 0.
                    moved = own * np.exp(moves[each.name] / own)
                values[each.name] = each.inside(moved)
        return values


def _mismatch(found: Array, expected: Array) -> float:
    return float(linalg.norm(found - expected) / linalg.norm(expected))
