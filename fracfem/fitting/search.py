"""The way to the optimum: descents by SciPy's trust regions, and scans that lead off a plateau."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fracfem.checks import Array
from fracfem.fitting.objective import Objective
from fracfem.fitting.predictors import Purpose


class _Pace(NamedTuple):
    """A descent minimises `‖r‖² (1 + d² / leash²)`, where d is how far the logarithms have moved.

    It ends when a step gains less than the share `gain` of that.
    """

    leash: float
    gain: float


# Far from the data, a free descent readily sends a parameter to 0 or infinity for a slight gain, and there it
# has no effect and no way back. So the first descents must earn their way, and only the last is free.
_WARY = _Pace(leash=5.0, gain=1e-2)
_THOROUGH = _Pace(leash=np.inf, gain=1e-7)
# A descent also ends at this relative change of the coordinates, or at this slope.
_LEAST_STEP = 1e-7
_LEAST_SLOPE = 1e-13
# It starts anew, with a better basis or along a wall, at most so often.
_MOST_PASSES = 12
# A scan takes two steps a decade, and goes up to eight decades from the start.
_SCAN_STEP = np.log(10) / 2
_SCAN_STEPS = 16
# It turns back where the sum of squares is this many times its least. Lower ridges are crossed.
_RIDGE = 4.0
# It also does on a new plateau: the sum has changed by the first share, and then changes by under the second.
_CHANGED = 0.1
_SETTLED = 0.005
# And where a point that is no lower takes more solves than this, and than twice those of the start: at a
# vanishing diffusivity beside a velocity, the cost grows without bound.
_DEAR = 60
# A scan must gain this share to be more than its own roughness, and may lead on so often.
_GAIN = 1e-3
_MOST_SCANS = 5
# Residuals that change by less than this share of the data, when a parameter doubles, lie on a plateau.
_LEVEL = 1e-6
# So does a parameter whose logarithm has a standard error above this.
_LOOSE = 5.0


class Optimum(NamedTuple):
    """`is_doubtful` tells that it lies on a bound or on a plateau, where a poor start often ends."""

    x: Array
    cost: float
    has_converged: bool
    is_doubtful: bool


def search(objective: Objective) -> Optimum:
    if not objective.parameters:
        return Optimum(objective.start, np.nan, has_converged=True, is_doubtful=False)
    best = _arrive(objective, objective.start)
    # The other parameters may have bent to make up for one that was far off, so that it cannot come back.
    if best.is_doubtful and len(best.x) > 1 and (x := _scan(objective, objective.start)) is not None:
        best = min(best, _arrive(objective, x), key=lambda each: each.cost)
    return best


def _arrive(objective: Objective, start: Array) -> Optimum:
    near = _settle(objective, start, _WARY)
    best = _descend(objective, near.x, _THOROUGH)
    if best.is_doubtful and np.abs(best.x - near.x).max() > _SCAN_STEP:  # No scan has looked from here.
        return _settle(objective, best.x, _THOROUGH)
    return best


def _settle(objective: Objective, start: Array, pace: _Pace) -> Optimum:
    """Descend, and again from any lower point that a scan finds."""
    best = _descend(objective, start, pace)
    for _ in range(_MOST_SCANS):
        if (x := _scan(objective, best.x, best.cost)) is None:
            break
        if not (candidate := _descend(objective, x, pace)).cost < best.cost:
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
    least = (1 - _GAIN) * here
    for ray in _rays(objective, x):
        previous = here
        for point in ray:
            before = objective.predictor.linear_solves
            if (found := _cost(objective, point, Purpose.SCAN)) < least:
                best = point
                least = found
            elif objective.predictor.linear_solves - before > max(_DEAR, 2 * objective.first_solves):
                break
            has_settled = abs(found - here) > _CHANGED * here and abs(found - previous) < _SETTLED * found
            if has_settled or not found <= _RIDGE * least:
                break
            previous = found
    return best


def _rays(objective: Objective, x: Array) -> Iterator[Array]:
    """Points that lead away from x, in the shape (point, coordinate). The way towards the start is first."""
    grid = _SCAN_STEP * np.arange(-_SCAN_STEPS, _SCAN_STEPS + 1)
    for index in np.flatnonzero(objective.is_logarithmic):
        here = x[index]
        half = _SCAN_STEP / 2
        places = grid + (here + half) % _SCAN_STEP - half
        places = places[(objective.low[index] < places) & (places < objective.high[index])]
        down = places[places < here - half][::-1]
        up = places[places > here + half]
        for way in (down, up) if here > 0 else (up, down):
            yield np.where(np.arange(len(x)) == index, way[:, None], x)


def _descend(objective: Objective, x: Array, pace: _Pace) -> Optimum:
    low = objective.low
    high = objective.high
    optimum = Optimum(x, np.inf, has_converged=False, is_doubtful=True)
    for _ in range(_MOST_PASSES):
        if _cost(objective, optimum.x, Purpose.STEP) == np.inf:
            return optimum._replace(cost=np.inf)
        failures = objective.failures
        optimum = _least_squares(objective, optimum.x, low, high, pace)
        # Where the model fails, the optimiser stalls. Told of a bound there, it slides along it.
        walls = _walls(objective, optimum.x, low, high) if objective.failures > failures else (low, high)
        has_met_a_wall = not np.array_equal(walls, (low, high))
        low, high = walls
        if not objective.refine(optimum.x) and not has_met_a_wall:
            return optimum
    return optimum._replace(has_converged=False)


def _least_squares(objective: Objective, start: Array, low: Array, high: Array, pace: _Pace) -> Optimum:
    """SciPy's first trust region is as large as its start. So it sees `y = 1 + x − start`."""
    pull = objective.is_logarithmic / pace.leash
    count = len(objective.scale)

    def at(y: Array) -> Array:
        return np.clip(start + (y - 1), low, high)

    def residuals(y: Array) -> Array:
        r = objective.residuals(at(y))
        return np.r_[r, np.sqrt(r @ r) * pull * (y - 1)]

    def jacobian(y: Array) -> Array:
        r = objective.residuals(at(y))
        slopes = objective.jacobian(at(y))
        size = np.sqrt(r @ r)
        return np.vstack([slopes, size * np.diag(pull) + np.outer(pull * (y - 1), r @ slopes / (size or 1))])

    bounds = low - start + 1, high - start + 1
    tolerances = {"ftol": pace.gain, "xtol": _LEAST_STEP, "gtol": _LEAST_SLOPE}
    with np.errstate(all="ignore"):  # On a plateau it divides by a slope of 0, and recovers.
        result = optimize.least_squares(
            residuals, np.clip(np.ones(len(start)), *bounds), jacobian, bounds, **tolerances
        )
    x = np.clip(at(result.x), *np.transpose([parameter.finite_limits for parameter in objective.parameters]))
    cost = float(result.fun[:count] @ result.fun[:count])
    level = max(
        np.sqrt(cost / count) / _LOOSE, _LEVEL * linalg.norm(objective.measurements.values / objective.scale)
    )
    is_on_a_bound = (np.minimum(x - low, high - x) < objective.steps(x)).any()
    is_doubtful = not result.success or is_on_a_bound or linalg.svdvals(result.jac[:count])[-1] < level
    return Optimum(x, cost, result.success, bool(is_doubtful))


def _walls(objective: Objective, x: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds, drawn in to x on each side where the model fails a step away."""
    low = low.copy()
    high = high.copy()
    for index, step in enumerate(objective.steps(x)):
        if x[index] + step < high[index] and not objective.neighbour(x, index, step):
            high[index] = x[index]
        elif x[index] - step > low[index] and not objective.neighbour(x, index, -step):
            low[index] = x[index]
    return low, high
