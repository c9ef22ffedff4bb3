"""A descent to the nearest minimum by SciPy's trust regions, on a model as accurate as the noise needs."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fracfem.checks import Array
from fracfem.fitting.objective import UNDERFLOW, Objective
from fracfem.fitting.parameters import Values
from fracfem.fitting.predictors import Purpose


class DescentRule(NamedTuple):
    """A descent minimises `‖r‖² (1 + d² / penalty_radius²)`, where d is how far the logarithms have moved.

    It ends when a step lowers that by less than the fraction `ftol`, on a model whose error is at most
    `model_error` times the root mean square of the residuals.
    """

    penalty_radius: float
    ftol: float
    model_error: float


# Far from the data, a free descent readily sends a parameter to 0 or infinity for a slight gain, where it has
# no effect and cannot come back. So the first descents have a penalty on long moves.
PENALISED = DescentRule(penalty_radius=5.0, ftol=1e-2, model_error=0.5)
# The last descent has none, since a penalty would bias the optimum.
FREE = DescentRule(penalty_radius=np.inf, ftol=1e-7, model_error=0.02)
# The tolerance of the search is this fraction of the relative misfit, so that it moves no parameter far.
_TOL_OVER_MISFIT = 1e-3
# A relative change of the coordinates below this is near the model's own error, and ends a descent.
_XTOL = 1e-7
# The test of the gradient is not relative to the cost, so it ends a descent only at the level of rounding.
_GTOL = 1e-13
# A descent restarts with a better model or with tighter bounds. This limit ends a cycle of restarts.
_MOST_RESTARTS = 12
# SciPy stretches its trust region by the distance to a bound, so it is not told of any farther than this.
_FARTHEST_BOUND = 100.0
# A value on its way to 0 falls by at most this factor in one descent, so that its differences keep digits.
_DEEPEST_FALL = 1e-4
# With unit columns, a singular value below this is within the error of one-sided differences.
_ALIKE_COLUMNS = 1e-3
# Residuals that change by less than this fraction of the data, when a parameter doubles, lie on a plateau.
_PLATEAU_SLOPE = 1e-6
# A parameter also lies on a plateau if its logarithm has a standard error above this.
_PLATEAU_STDERR = 5.0


class Optimum(NamedTuple):
    """It `may_be_spurious` if it lies on a bound or on a plateau, where a poor start often ends."""

    values: Values
    cost: float
    has_converged: bool
    may_be_spurious: bool


def descend(objective: Objective, values: Values, rule: DescentRule) -> Optimum:
    if not objective.parameters:
        return Optimum({}, objective.cost({}, Purpose.STEP), has_converged=True, may_be_spurious=False)
    low, high = objective.limits
    optimum = Optimum(values, np.inf, has_converged=False, may_be_spurious=True)
    for _ in range(_MOST_RESTARTS):
        x = objective.coordinates(optimum.values).clip(low, high)
        if objective.cost(objective.values(x), Purpose.STEP) == np.inf:
            return optimum._replace(cost=np.inf)
        obstacles = objective.history.obstacles
        optimum = _least_squares(objective, x, low, high, rule)
        # Where the model fails, the optimiser stalls. Told of a bound there, it slides along it.
        bounds = (low, high)
        if objective.history.obstacles > obstacles:
            low, high = _feasible_bounds(objective, optimum.values, low, high)
        if _model_was_accurate(objective, optimum.values, rule) and np.array_equal(bounds, (low, high)):
            return optimum
    return optimum._replace(has_converged=False)


def _model_was_accurate(objective: Objective, values: Values, rule: DescentRule) -> bool:
    """Tighten the tolerance to suit the misfit, and meet it here. Tells whether that changed little."""
    accuracy = objective.predictor.accuracy
    least_tol = objective.predictor.settings.tol
    if accuracy.is_exact:
        return True
    if (before := objective.attempt(values, Purpose.STEP)) is None:
        return False
    wanted = _TOL_OVER_MISFIT * np.sqrt(before.cost) / objective.data_norm
    if rule is FREE:
        accuracy.tol = float(np.clip(wanted, least_tol, accuracy.tol))
    if (after := objective.attempt(values, Purpose.CHECKED)) is None:
        return False
    scatter = np.sqrt(after.cost / objective.measurements.count)
    allowed = max(rule.model_error * scatter, least_tol * objective.data_norm)
    return bool(linalg.norm(after.residuals - before.residuals) <= allowed)


def _is_bound_for_zero(objective: Objective, x: Array) -> bool:
    """Whether a Gauss–Newton step would take a positive parameter to 0 or beyond."""
    slopes = objective.jacobian(x)
    residuals = objective.evaluate(objective.values(x), Purpose.STEP).residuals
    lengths = np.maximum(linalg.norm(slopes, axis=0), UNDERFLOW)
    step = linalg.lstsq(slopes / lengths, -residuals, _ALIKE_COLUMNS)[0] / lengths
    return any(
        p.is_logarithmic and p.low == 0 and s <= -1 for p, s in zip(objective.parameters, step, strict=True)
    )


def _least_squares(objective: Objective, start: Array, low: Array, high: Array, rule: DescentRule) -> Optimum:
    """SciPy's first trust region is as large as its start. So it sees `y = 1 + x − start`.

    A logarithm would take many steps towards a value of 0, while the others wait for it. So if one is bound
    there, the free descent sees `y = exp(x − start)` for all, which is linear in their values.
    """
    is_logarithmic = np.array([parameter.is_logarithmic for parameter in objective.parameters])
    penalty = is_logarithmic / rule.penalty_radius
    count = len(objective.weights)
    is_linear = is_logarithmic & (rule is FREE and _is_bound_for_zero(objective, start))

    def to_x(y: Array) -> Array:
        return np.clip(start + np.where(is_linear, np.log(np.abs(y)), y - 1), low, high)

    def plain_residuals(y: Array) -> Array:
        """They are infinite where the model fails, which makes the optimiser take a shorter step."""
        trial = objective.attempt(objective.values(to_x(y)), Purpose.STEP)
        return np.full(count, np.inf) if trial is None else trial.residuals

    def residuals(y: Array) -> Array:
        r = plain_residuals(y)
        return np.r_[r, np.sqrt(r @ r) * penalty * (y - 1)]

    def jacobian(y: Array) -> Array:
        slopes = objective.jacobian(to_x(y)) / np.where(is_linear, y, 1)
        r = plain_residuals(y)
        size = np.sqrt(r @ r)
        of_penalty = size * np.diag(penalty) + np.outer(penalty * (y - 1), r @ slopes / (size or 1))
        return np.vstack([slopes, of_penalty])

    room_below = np.where(start - low > _FARTHEST_BOUND, np.inf, start - low)
    room_above = np.where(high - start > _FARTHEST_BOUND, np.inf, high - start)
    below = np.where(is_linear, np.maximum(np.exp(-room_below), _DEEPEST_FALL), 1 - room_below)
    above = np.where(is_linear, np.exp(room_above), 1 + room_above)
    above[above > 1 + _FARTHEST_BOUND] = np.inf
    first = np.clip(np.ones(len(start)), below, above)
    # Runs of their own differ by their errors, below which no descent can get.
    noise = 0.0 if objective.predictor.errors_cancel else objective.predictor.accuracy.tol
    tolerances = {"ftol": max(rule.ftol, noise), "xtol": max(_XTOL, noise), "gtol": _GTOL}
    with np.errstate(all="ignore"):  # On a plateau it divides by a slope of 0, and recovers.
        result = optimize.least_squares(residuals, first, jacobian, (below, above), **tolerances)
        x = to_x(result.x)
    values = objective.values(x)
    cost = float(result.fun[:count] @ result.fun[:count])
    least_slope = max(np.sqrt(cost / count) / _PLATEAU_STDERR, _PLATEAU_SLOPE * objective.data_norm)
    is_on_a_bound = (
        np.minimum(x - low, high - x) < objective.relative_step
    ).any() or result.active_mask.any()
    slopes = result.jac[:count] * np.where(is_linear, result.x, 1)
    is_on_a_plateau = result.success and linalg.svdvals(slopes)[-1] < least_slope
    return Optimum(values, cost, result.success, bool(not result.success or is_on_a_bound or is_on_a_plateau))


def _feasible_bounds(objective: Objective, values: Values, low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds, tightened to these values on each side where the model fails a step away."""
    low = low.copy()
    high = high.copy()
    for index, parameter in enumerate(objective.parameters):
        value = values[parameter.name]
        step = objective.step(parameter, value)
        below, here, above = (parameter.coordinate(value + change) for change in (-step, 0, step))
        if low[index] < here and above < high[index] and not objective.neighbour(values, parameter, step):
            high[index] = here
        elif here < high[index] and below > low[index] and not objective.neighbour(values, parameter, -step):
            low[index] = here
    return low, high
