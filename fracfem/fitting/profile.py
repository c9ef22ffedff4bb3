"""Intervals from the profile of the sum of squares (theory, eq. 10.3)."""

from functools import cache

import numpy as np
from scipy import optimize

from fracfem import diagnostics
from fracfem.fitting.descent import FREE, descend
from fracfem.fitting.objective import Objective, Trial
from fracfem.fitting.parameters import Parameter, Values
from fracfem.fitting.predictors import Purpose
from fracfem.fitting.search import EXACT_FIT

# An end of an interval is found to this fraction of its distance from the optimum.
_END_ACCURACY = 1e-3
# A step outwards aims this far beyond the threshold, so that it mostly passes it.
_OVERSHOOT = 1.1
# On a profile that levels off, each step multiplies the distance from the optimum by at most this.
_GROWTH = 3.0
# This many steps cross over 17 decades, beyond which an end counts as open.
_MOST_STEPS = 40
# A point whose sum of squares is lower by this fraction of the threshold shows that the optimum was missed.
_LOWER = 0.05
# The solver's errors would hide a rise below this multiple of them, across which the model is linear anyway.
_ABOVE_SOLVER = 100.0
# A step of a logarithm is at most this, so that the other parameters can follow it.
_LONGEST_LOG_STEP = 1.0


class Profile:
    """The least sum of squares for each value of one parameter, and where it has risen by `rise`.

    `width` is that of the linearised interval on each side, which guides the first step.
    """

    def __init__(
        self, objective: Objective, optimum: Trial, parameter: Parameter, rise: float, width: float
    ) -> None:
        self._objective = objective
        self._optimum = optimum
        self._parameter = parameter
        self._rise = rise
        self._value = (optimum.values | optimum.linear)[parameter.name]
        self._width = width
        self._solved: dict[float, Values] = {self._value: optimum.values}
        self._lowest = (optimum.cost, self._value)
        self._has_failed = False

    def interval(self) -> tuple[float, float]:
        """An end that the data do not set is the bound, which may be infinite."""
        solver_error = self._objective.predictor.settings.tol * self._objective.data_norm
        if np.sqrt(self._rise) < min(_ABOVE_SOLVER * solver_error, EXACT_FIT * self._objective.data_norm):
            return max(self._value - self._width, self._parameter.low), min(
                self._value + self._width, self._parameter.high
            )
        low = self._end(-1, self._parameter.low)
        high = self._end(1, self._parameter.high)
        name = self._parameter.name
        if self._lowest[0] < self._optimum.cost - _LOWER * self._rise:
            diagnostics.warn(
                f"The profile of {name} has found a better fit, at {self._lowest[1]:.4g}, so neither the "
                "values nor this interval hold. Start the fit from there.",
                UserWarning,
            )
        if self._has_failed:
            diagnostics.warn(
                f"The interval of {name} ends where the model fails, and not where the data rule it out: "
                f"{self._objective.history.failure}",
                UserWarning,
            )
        return low, high

    def _end(self, sign: int, bound: float) -> float:
        parameter = self._parameter
        # Towards 0 a positive parameter goes by its logarithm, so that it never gets there.
        by_logarithm = sign < 0 and parameter.is_logarithmic and parameter.name in self._optimum.values

        def value_at(distance: float) -> float:
            moved = self._value * np.exp(-distance) if by_logarithm else self._value + sign * distance
            moved = min(moved, bound) if sign > 0 else max(moved, bound)
            return parameter.inside(moved) if parameter.name in self._optimum.values else float(moved)

        @cache
        def excess(distance: float) -> float:
            """`τ − 1`, where τ² is the rise over the threshold. It is linear for a linear model."""
            return np.sqrt(max(self._cost(value_at(distance)) - self._optimum.cost, 0) / self._rise) - 1

        inner = 0.0
        width = self._width if self._width < np.inf else abs(self._value) or 1.0
        outer = min(width / self._value, _LONGEST_LOG_STEP) if by_logarithm else width
        for _ in range(_MOST_STEPS):
            if excess(outer) >= 0:
                break
            if value_at(outer) == value_at(_GROWTH * outer):
                return bound
            inner = outer
            outer *= _OVERSHOOT / max(excess(outer) + 1, _OVERSHOOT / _GROWTH)
            outer = min(outer, inner + _LONGEST_LOG_STEP) if by_logarithm else outer
        else:
            return bound
        while excess(outer) == np.inf and outer - inner > _END_ACCURACY * outer:
            middle = (inner + outer) / 2
            if excess(middle) < 0:
                inner = middle
            else:
                outer = middle
        if excess(outer) == np.inf:
            # A value of 0 at which the model ends, as an absorption does, is a bound like any other.
            self._has_failed |= abs(value_at(inner)) > _END_ACCURACY * width
            return value_at(inner)
        return value_at(optimize.brentq(excess, inner, outer, rtol=_END_ACCURACY, xtol=np.finfo(float).tiny))

    def _cost(self, value: float) -> float:
        """The descent starts from the nearest solved point on the optimum's side, to follow one valley."""
        if value == self._value:
            return self._optimum.cost
        nearer = [each for each in self._solved if min(value, self._value) <= each <= max(value, self._value)]
        start = self._solved[min(nearer, key=lambda each: abs(each - value))]
        held = self._objective.holding(self._parameter.name, value)
        best = descend(held, start, FREE)
        # A logarithm that has sunk towards 0 has no slope, and cannot come back by itself.
        revived = {p.name: p.start for p in held.parameters if p.is_logarithmic and start[p.name] < p.start}
        if best.may_be_spurious and revived and held.cost(start | revived, Purpose.STEP) < np.inf:
            best = min(best, descend(held, start | revived, FREE), key=lambda each: each.cost)
        if best.cost < np.inf:
            self._solved[value] = best.values
        self._lowest = min(self._lowest, (best.cost, value))
        return best.cost
