"""The search for the optimum: descents by SciPy's trust regions, and line scans that lead off a plateau."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fracfem.checks import Array
from fracfem.fitting.objective import Objective
from fracfem.fitting.predictors import Purpose


class _DescentRule(NamedTuple):
    """A descent minimises `‖r‖² (1 + d² / penalty_radius²)`, where d is how far the logarithms have moved.

    It ends when a step lowers that by less than the fraction `ftol`.
    """

    penalty_radius: float
    ftol: float


# Far from the data, a free descent readily sends a parameter to 0 or infinity for a slight gain, where it has
# no effect and cannot come back. So the first descents have a penalty on long moves.
_PENALISED = _DescentRule(penalty_radius=5.0, ftol=1e-2)
# The last descent has none, since a penalty would bias the optimum.
_FREE = _DescentRule(penalty_radius=np.inf, ftol=1e-7)
# A relative change of the coordinates below this is near the model's own error, and ends a descent.
_XTOL = 1e-7
# The test of the gradient is not relative to the cost, so it ends a descent only at the level of rounding.
_GTOL = 1e-13
# A descent restarts with a better basis or with tighter bounds. This limit ends a cycle of restarts.
_MOST_RESTARTS = 12
# A scan takes two steps a decade, since a curve responds to a rate over a decade or more.
_SCAN_STEP = np.log(10) / 2
# This number of steps covers eight decades, which allows for a start in the wrong units.
_SCAN_STEPS = 16
# A scan crosses low ridges, but ends where the sum of squares is this many times its least.
_RIDGE_RATIO = 4.0
# A scan has left its own plateau once the sum of squares has changed by this fraction.
_PLATEAU_EXIT = 0.1
# It has then reached another plateau, and ends, if a step changes the sum by less than this fraction.
_PLATEAU_CHANGE = 0.005
# At a vanishing diffusivity beside a velocity, the cost of a run grows without bound. So a scan ends at a
# point that is no lower, and takes more solves than this and than twice those of the start.
_EXPENSIVE_SOLVES = 60
# A scan solves to a loose tolerance, so a relative decrease below this may be its own error.
_LEAST_DECREASE = 1e-3
# Each scan that finds a lower point starts a new descent. This limit bounds their cost.
_MOST_SCANS = 5
# Residuals that change by less than this fraction of the data, when a parameter doubles, lie on a plateau.
_PLATEAU_SLOPE = 1e-6
# A parameter also lies on a plateau if its logarithm has a standard error above this.
_PLATEAU_STDERR = 5.0


class Optimum(NamedTuple):
    """It `may_be_spurious` if it lies on a bound or on a plateau, where a poor start often ends."""

    x: Array
    cost: float
    has_converged: bool
    may_be_spurious: bool


def search(objective: Objective) -> Optimum:
    if not objective.parameters:
        return Optimum(objective.start, np.nan, has_converged=True, may_be_spurious=False)
    best = _minimise_from(objective, objective.start)
    # The other parameters may have moved to make up for one that was far off, so that it cannot come back.
    if best.may_be_spurious and len(best.x) > 1 and (x := _scan(objective, objective.start)) is not None:
        best = min(best, _minimise_from(objective, x), key=lambda each: each.cost)
    return best


def _minimise_from(objective: Objective, start: Array) -> Optimum:
    near = _descend_and_scan(objective, start, _PENALISED)
    best = _descend(objective, near.x, _FREE)
    if best.may_be_spurious and np.abs(best.x - near.x).max() > _SCAN_STEP:  # No scan has looked from here.
        return _descend_and_scan(objective, best.x, _FREE)
    return best


def _descend_and_scan(objective: Objective, start: Array, rule: _DescentRule) -> Optimum:
    """Descend, and again from any lower point that a scan finds."""
    best = _descend(objective, start, rule)
    for _ in range(_MOST_SCANS):
        if (x := _scan(objective, best.x, best.cost)) is None:
            break
        if not (candidate := _descend(objective, x, rule)).cost < best.cost:
            break
        best = candidate
    return best


def _cost(objective: Objective, x: Array, purpose: Purpose) -> float:
    residuals = objective.residuals(x, purpose)
    return float(residuals @ residuals)


def _scan(objective: Objective, x: Array, cost: float | None = None) -> Array | None:
    """The lowest point on the lines through x along each positive parameter, if it is lower than x."""
    here = _cost(objective, x, Purpose.SCAN) if cost is None else cost
    best = None
    least = (1 - _LEAST_DECREASE) * here
    most_solves = max(_EXPENSIVE_SOLVES, 2 * objective.first_solves)
    for ray in _rays(objective, x):
        previous = here
        for point in ray:
            before = objective.predictor.linear_solves
            if (found := _cost(objective, point, Purpose.SCAN)) < least:
                best = point
                least = found
            elif objective.predictor.linear_solves - before > most_solves:
                break
            has_left_plateau = abs(found - here) > _PLATEAU_EXIT * here
            is_level = abs(found - previous) < _PLATEAU_CHANGE * found
            if (has_left_plateau and is_level) or not found <= _RIDGE_RATIO * least:
                break
            previous = found
    return best


def _rays(objective: Objective, x: Array) -> Iterator[Array]:
    """Points that lead away from x, in the shape (point, coordinate). The ray towards the start is first."""
    grid = _SCAN_STEP * np.arange(-_SCAN_STEPS, _SCAN_STEPS + 1)
    half = _SCAN_STEP / 2
    for index in np.flatnonzero(objective.is_logarithmic):
        here = x[index]
        lattice = grid + (here + half) % _SCAN_STEP - half
        lattice = lattice[(objective.low[index] < lattice) & (lattice < objective.high[index])]
        down = lattice[lattice < here - half][::-1]
        up = lattice[lattice > here + half]
        for coordinates in (down, up) if here > 0 else (up, down):
            yield np.where(np.arange(len(x)) == index, coordinates[:, None], x)


def _descend(objective: Objective, x: Array, rule: _DescentRule) -> Optimum:
    low = objective.low
    high = objective.high
    optimum = Optimum(x, np.inf, has_converged=False, may_be_spurious=True)
    for _ in range(_MOST_RESTARTS):
        if _cost(objective, optimum.x, Purpose.STEP) == np.inf:
            return optimum._replace(cost=np.inf)
        failures = objective.failures
        optimum = _least_squares(objective, optimum.x, low, high, rule)
        # Where the model fails, the optimiser stalls. Told of a bound there, it slides along it.
        bounds = (low, high)
        if objective.failures > failures:
            low, high = _feasible_bounds(objective, optimum.x, low, high)
        if not objective.refine(optimum.x) and np.array_equal(bounds, (low, high)):
            return optimum
    return optimum._replace(has_converged=False)


def _least_squares(
    objective: Objective, start: Array, low: Array, high: Array, rule: _DescentRule
) -> Optimum:
    """SciPy's first trust region is as large as its start. So it sees `y = 1 + x − start`."""
    penalty = objective.is_logarithmic / rule.penalty_radius
    count = len(objective.scale)

    def to_x(y: Array) -> Array:
        return np.clip(start + (y - 1), low, high)

    def residuals(y: Array) -> Array:
        r = objective.residuals(to_x(y))
        return np.r_[r, np.sqrt(r @ r) * penalty * (y - 1)]

    def jacobian(y: Array) -> Array:
        r = objective.residuals(to_x(y))
        slopes = objective.jacobian(to_x(y))
        size = np.sqrt(r @ r)
        of_penalty = size * np.diag(penalty) + np.outer(penalty * (y - 1), r @ slopes / (size or 1))
        return np.vstack([slopes, of_penalty])

    bounds = low - start + 1, high - start + 1
    first = np.clip(np.ones(len(start)), *bounds)
    with np.errstate(all="ignore"):  # On a plateau it divides by a slope of 0, and recovers.
        result = optimize.least_squares(
            residuals, first, jacobian, bounds, ftol=rule.ftol, xtol=_XTOL, gtol=_GTOL
        )
    limits = np.transpose([parameter.finite_limits for parameter in objective.parameters])
    x = np.clip(to_x(result.x), *limits)
    cost = float(result.fun[:count] @ result.fun[:count])
    least_slope = max(np.sqrt(cost / count) / _PLATEAU_STDERR, _PLATEAU_SLOPE * objective.data_norm)
    is_on_a_bound = (np.minimum(x - low, high - x) < objective.steps(x)).any()
    is_on_a_plateau = result.success and linalg.svdvals(result.jac[:count])[-1] < least_slope
    return Optimum(x, cost, result.success, bool(not result.success or is_on_a_bound or is_on_a_plateau))


def _feasible_bounds(objective: Objective, x: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds, tightened to x on each side where the model fails a step away."""
    low = low.copy()
    high = high.copy()
    for index, step in enumerate(objective.steps(x)):
        if x[index] + step < high[index] and not objective.neighbour(x, index, step):
            high[index] = x[index]
        elif x[index] - step > low[index] and not objective.neighbour(x, index, -step):
            low[index] = x[index]
    return low, high
