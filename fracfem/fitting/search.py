"""The search for the optimum: descents, and line scans that lead off a plateau."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import linalg

from fracfem.checks import Array
from fracfem.fitting.descent import FREE, PENALISED, DescentRule, Optimum, descend
from fracfem.fitting.objective import Objective, Trial
from fracfem.fitting.parameters import RANGE, Parameter, Values
from fracfem.fitting.predictors import OscillationError, Purpose
from fracfem.fitting.scales import correct_scales, scale_zero_starts

# A scan takes two steps a decade, since a curve responds to a rate over a decade or more.
_NEAR_DECADES = np.arange(1, 17) / 2
# Beyond eight decades only a start in other units is left to find, and whole decades find its edge.
_FAR_DECADES = np.arange(9, np.log10(RANGE) + 1)
# A scan crosses low ridges, but ends where the sum of squares is this many times its least.
_RIDGE_RATIO = 4.0
# A scan has left its own plateau once the sum of squares has changed by this fraction.
_PLATEAU_EXIT = 0.1
# It has then reached another plateau, and ends, if a step changes the sum by less than this fraction.
_PLATEAU_CHANGE = 0.005
# At a vanishing diffusivity beside a velocity, the cost of a run grows without bound. So a scan ends at a
# point that is no lower, and takes more solves than this for each problem, and than the point before.
_EXPENSIVE_SOLVES = 60
# A scan solves to a loose tolerance, so a relative decrease below this may be its own error.
_LEAST_DECREASE = 1e-3
# Each scan that finds a lower point starts a new descent. This limit bounds their cost.
_MOST_SCANS = 6
# A scale is measured again at most this often.
_MOST_RESCALINGS = 3
# A fit whose residuals exceed this fraction of the data has not come near them.
POOR_MISFIT = 0.2
# Nor has one whose residuals have this `Measurements.trend`, which chance gives in 2% of all fits.
TREND = 2.0
# Below this trend they are plainly noise.
_NO_TREND = 1.0
# Residuals below this fraction of the data say nothing about the model: they may be the solver's errors.
EXACT_FIT = 1e-5
# A ray leads ever deeper into a plateau once this many steps in a row have each halved the effect.
_FADING_STEPS = 3
# A parameter that has moved by this number of decades has been on the slope that leads to its plateau.
_FAR_GONE = 2.0
# A look for other units goes to these decades around the optimum.
_UNIT_DECADES = np.arange(1, 9) / 2


def usable_start(objective: Objective, values: Values) -> Values:
    """The start, with a scale for each parameter, and moved to where a run does not oscillate.

    Whatever else fails at the start is raised, since it is the user's to see.
    """
    values = scale_zero_starts(objective, values)
    try:
        objective.evaluate(values, Purpose.STEP)
    except OscillationError:
        nearest = []
        for direction in _directions(objective, together=False):
            for sign in (1, -1):
                ray = _ray(direction, values, sign * np.r_[_NEAR_DECADES, _FAR_DECADES])
                nearest.append(next(filter(None, (objective.attempt(p, Purpose.SCAN) for p in ray)), None))
        if trials := list(filter(None, nearest)):
            return min(trials, key=lambda trial: trial.cost).values
        objective.predictor.accuracy.avoids_oscillation = False  # No parameter mends it.
        objective.evaluate(values, Purpose.STEP)
    return values


def search(objective: Objective, start: Values) -> Optimum:
    """From a usable start."""
    best = _minimise_from(objective, start)
    # The other parameters may have moved to make up for one that was far off, so that it cannot come back.
    if (
        len(start) > 1
        and _is_doubtful(objective, best)
        and (values := _scan(objective, start, together=True))
    ):
        best = _lower(best, _minimise_from(objective, values))
    # A scan holds the others still, and so misses a valley that leaves a plateau aslant.
    if (
        len(start) > 1
        and np.sqrt(best.cost) <= POOR_MISFIT * objective.data_norm
        and _is_doubtful(objective, best)
    ):
        for edge in _plateau_edges(objective, best.values):
            best = _lower(best, descend(objective, edge, FREE))
    for _ in range(_MOST_RESCALINGS):
        if (values := correct_scales(objective, best.values, best.may_be_spurious)) is None:
            break
        best = _lower(best, _minimise_from(objective, values))
    return best


def search_from_given(objective: Objective, given: Values) -> tuple[Values, Optimum]:
    """The usable start, and the optimum. A start that oscillates is tried after all if no other one fits."""
    start = usable_start(objective, given)
    was_moved = any(start[p.name] != given[p.name] for p in objective.family.parameters if p.unit)
    best = search(objective, start)
    accuracy = objective.predictor.accuracy
    if was_moved and np.sqrt(best.cost) > POOR_MISFIT * objective.data_norm:
        accuracy.avoids_oscillation = False
        from_given = descend(objective, given, FREE)
        accuracy.avoids_oscillation = best.cost <= from_given.cost
        best = _lower(best, from_given)
    return start, best


def look_for_other_units(objective: Objective, values: Values) -> None:
    """Look past the ridges that end a scan, so that the history knows if a multiple of the model fits."""
    for direction in _directions(objective, together=False):
        for sign in (1, -1):
            for point in _ray(direction, values, sign * _UNIT_DECADES):
                if objective.attempt(point, Purpose.SCAN) is None:
                    break


def _is_doubtful(objective: Objective, optimum: Optimum) -> bool:
    """Whether it lies on a bound or a plateau, with residuals that are not plainly noise."""
    if not optimum.may_be_spurious or (trial := objective.attempt(optimum.values, Purpose.STEP)) is None:
        return optimum.may_be_spurious
    misfit = np.sqrt(trial.cost) / objective.data_norm
    return misfit > POOR_MISFIT or (
        misfit > EXACT_FIT and objective.measurements.trend(trial.residuals) > _NO_TREND
    )


def _lower(first: Optimum, second: Optimum) -> Optimum:
    return second if second.cost < first.cost else first


def _minimise_from(objective: Objective, start: Values) -> Optimum:
    near = _descend_and_scan(objective, start, PENALISED)
    best = descend(objective, near.values, FREE)
    moves = objective.coordinates(best.values) - objective.coordinates(near.values)
    if np.abs(moves).max(initial=0) > 1 and _is_doubtful(objective, best):  # No scan has looked from here.
        return _descend_and_scan(objective, best.values, FREE)
    return best


def _descend_and_scan(objective: Objective, start: Values, rule: DescentRule) -> Optimum:
    """Descend, and again from any lower point that a scan finds."""
    best = descend(objective, start, rule)
    for _ in range(_MOST_SCANS):
        if (values := _scan(objective, best.values, together=best.may_be_spurious)) is None:
            break
        if not (candidate := descend(objective, values, rule)).cost < best.cost:
            break
        best = candidate
    return best


def _scan(objective: Objective, values: Values, together: bool) -> Values | None:
    """The lowest point on the lines along which parameters change by factors, if it is lower than these."""
    directions = _directions(objective, together)
    if not directions or (origin := objective.attempt(values, Purpose.SCAN)) is None:
        return None
    scan = _Scan(objective, origin)
    measured = objective.measurements
    is_poor = (
        np.sqrt(origin.cost) > POOR_MISFIT * objective.data_norm or measured.trend(origin.residuals) > TREND
    )
    for direction in directions:
        first = direction[0]
        decades_moved = np.log10(abs(values[first.name] / first.start) or 1)
        signs = [-1, 1] if decades_moved > 0 else [1, -1]  # The way back to the start is the likelier.
        if abs(decades_moved) > _FAR_GONE and len(direction) == 1 and not is_poor:
            onward = next(_ray(direction, values, signs[1] * _NEAR_DECADES), None)
            if onward is None or ((trial := scan.look(onward)) and scan.is_on_own_plateau(trial)):
                del signs[1]  # It has come down onto this plateau, and nothing lies beyond.
        ends = {sign: scan.follow(_ray(direction, values, sign * _NEAR_DECADES), origin) for sign in signs}
        level_rays = []
        for sign, end in ends.items():
            far = _ray(direction, values, sign * _FAR_DECADES)
            if end is not None and not scan.is_on_own_plateau(end):
                scan.follow(far, end)
            elif end is not None and is_poor:
                level_rays.append(far)
        scan.cross_plateau(level_rays)
    return None if scan.best is origin else scan.best.values


class _Scan:
    """Looks at points around an origin, and keeps the `best`."""

    def __init__(self, objective: Objective, origin: Trial) -> None:
        self._objective = objective
        self._origin = origin
        self.best = origin

    def look(self, values: Values) -> Trial | None:
        trial = self._objective.attempt(values, Purpose.SCAN)
        if trial and trial.cost < min(self.best.cost, (1 - _LEAST_DECREASE) * self._origin.cost):
            self.best = trial
        return trial

    def is_on_own_plateau(self, trial: Trial) -> bool:
        change = linalg.norm(trial.residuals - self._origin.residuals)
        return bool(change <= _PLATEAU_EXIT * np.sqrt(self._origin.cost))

    def cross_plateau(self, rays: list[Iterator[Values]]) -> None:
        """Either way may be the right one, so the rays take turns until one leads down."""
        while rays:
            ray = rays.pop(0)
            values = next(ray, None)
            if values is None or (trial := self.look(values)) is None:
                continue
            if self.is_on_own_plateau(trial):
                rays.append(ray)
                continue
            self.follow(ray, trial)
            if self.best is not self._origin:
                return

    def follow(self, ray: Iterator[Values], previous: Trial) -> Trial | None:
        """Gives the last point if the ray has run out, or None if it met a ridge or another plateau."""
        settings = self._objective.predictor.settings
        least_expensive = _EXPENSIVE_SOLVES * self._objective.family.count
        least = min(previous.cost, self._origin.cost)
        previous_solves = np.inf
        changes = []
        for values in ray:
            before = settings.linear_solves
            if (trial := self.look(values)) is None:
                return None
            solves = settings.linear_solves - before
            is_expensive = solves > least_expensive and solves > previous_solves and trial is not self.best
            has_left_plateau = abs(trial.cost - self._origin.cost) > _PLATEAU_EXIT * self._origin.cost
            is_level = abs(trial.cost - previous.cost) < _PLATEAU_CHANGE * trial.cost
            if is_expensive or (has_left_plateau and is_level) or trial.cost > _RIDGE_RATIO * least:
                return None
            changes.append(linalg.norm(trial.residuals - previous.residuals))
            if _has_faded(changes, _PLATEAU_CHANGE * np.sqrt(trial.cost)):
                return None
            least = min(least, trial.cost)
            previous = trial
            previous_solves = solves
        return previous


def _plateau_edges(objective: Objective, values: Values) -> Iterator[Values]:
    """For each parameter with next to no effect, the nearest point at which that equals the residuals."""
    if (origin := objective.attempt(values, Purpose.SCAN)) is None:
        return
    for direction in _directions(objective, together=False):
        for sign in (1, -1):
            for steps, point in enumerate(_ray(direction, values, sign * _NEAR_DECADES[1::2])):
                if (trial := objective.attempt(point, Purpose.SCAN)) is None:
                    break
                if linalg.norm(trial.residuals - origin.residuals) > np.sqrt(origin.cost):
                    if steps:
                        yield point
                    break


def _has_faded(changes: list[float], negligible: float) -> bool:
    recent = changes[-_FADING_STEPS - 1 :]
    is_halving = all(0 < later < earlier / 2 for earlier, later in pairwise(recent))
    return len(recent) > _FADING_STEPS and is_halving and recent[-1] < negligible


def _directions(objective: Objective, together: bool) -> list[list[Parameter]]:
    """Each parameter alone, and then all `together`, which changes the unit of time if they are rates."""
    scalable = [parameter for parameter in objective.parameters if parameter.has_units]
    directions = [[parameter] for parameter in scalable]
    return [*directions, scalable] if together and len(scalable) > 1 else directions


def _ray(direction: list[Parameter], values: Values, decades: Array) -> Iterator[Values]:
    """The values with these parameters multiplied by each power of ten, as far as their bounds allow."""
    for exponent in decades:
        moved = {p.name: float(values[p.name] * 10**exponent) for p in direction}
        coordinates = [(p.coordinate(moved[p.name]), *p.finite_limits) for p in direction]
        if not (any(moved.values()) and all(low < x < high for x, low, high in coordinates)):
            return
        yield values | moved
