"""A parameter of a fit, with its bounds and the coordinate in which the optimiser sees it."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from fracfem import checks

type Values = dict[str, float]
type Bounds = tuple[float | None, float | None]

# Coordinates stay this far inside a bound, where the model may not exist, as for a coefficient of 0.
_INSET = 1e-9
# This stands for a start of 0, at which a model may not exist. It has no effect in any units.
_NEARLY_ZERO = 1e-100
# A positive parameter stays within this factor of its start. That reaches solids in SI units from 1.
RANGE = 1e30
# A parameter that passes through 0 still needs a step for its differences, as a fraction of its unit.
_LEAST_TYPICAL_CHANGE = 1e-2
# By default an order keeps to its side of 1, since the methods and the initial data differ across it.
_SUBDIFFUSION_ORDERS = (0.01, 1.0)
_WAVE_ORDERS = (1.001, 1.95)
# No derivative has the order 2.
_HIGHEST_ORDER = 1.99


@dataclass(frozen=True)
class Parameter:
    """The coordinate is `log(value / start)` for a positive parameter, and else `value / unit`.

    `unit` is the size of the start. It is 0 for a start of 0, until `scales.py` has measured one.
    """

    name: str
    start: float
    low: float
    high: float
    unit: float

    @property
    def is_logarithmic(self) -> bool:
        return self.start > 0 and self.low >= 0 and self.has_units

    @property
    def has_units(self) -> bool:
        """Whether its size depends on the user's units, so that its start may be decades off."""
        return self.name != "order"

    def coordinate(self, value: float) -> float:
        if self.is_logarithmic:
            return float(np.log(value) - np.log(self.start)) if value > 0 else -np.inf
        return value / self.unit

    @property
    def limits(self) -> tuple[float, float]:
        """The coordinates just inside the bounds. They may be infinite."""
        low = self.coordinate(self.low)
        high = self.coordinate(self.high)
        inset = _INSET * min(high - low, 1)
        return low + inset, high - inset

    @property
    def finite_limits(self) -> tuple[float, float]:
        """The least and the greatest coordinate that the model is ever given."""
        low, high = self.limits
        farthest = float(np.log(RANGE)) if self.is_logarithmic else RANGE
        return max(low, -farthest), min(high, farthest)

    def value(self, coordinate: float) -> float:
        coordinate = np.clip(coordinate, *self.finite_limits)
        value = self.start * np.exp(coordinate) if self.is_logarithmic else self.unit * coordinate
        # The inset is lost in rounding if the bounds are very close.
        return float(np.clip(value, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)))

    def inside(self, value: float) -> float:
        """The nearest value for which a problem may be built."""
        if self.unit:
            return self.value(self.coordinate(value))
        return _NEARLY_ZERO if self.high > 0 else -_NEARLY_ZERO

    def typical_change(self, value: float) -> float:
        """About the size of the value, which is the scale on which the model changes with it."""
        return value if self.is_logarithmic else max(abs(value), _LEAST_TYPICAL_CHANGE * self.unit)


def parameter(name: str, start: float, bounds: Bounds | None, *, is_linear: bool, floor: float) -> Parameter:
    """With the default bounds, unless there are others.

    One that `is_linear` is solved for, from no start. No bound reaches below `floor`.
    """
    start = checks.number(f"The start of {name!r}", start)
    if name == "order":
        low, high = _SUBDIFFUSION_ORDERS if start <= 1 else _WAVE_ORDERS
        floor = low
    else:  # Most parameters of a model are coefficients that must keep their sign.
        keeps_sign = start > 0 and name != "amplitude" and not is_linear
        low = 0.0 if keeps_sign else floor
        high = np.inf
    if bounds is not None:
        low, high = _read_bounds(name, bounds)
        low = low if low > 0 else max(low, floor)
        high = min(high, _HIGHEST_ORDER) if name == "order" else high
        if not low < high:
            raise ValueError(f"The bounds of {name!r}, {bounds!r}, leave no value that a problem can have.")
    if is_linear or name == "amplitude":
        start = float(np.clip(start, low, high))
    if not low <= start <= high:
        raise ValueError(f"The start of {name!r}, {start:g}, lies outside its bounds ({low:g}, {high:g}).")
    return Parameter(name, start, low, high, 1.0 if name == "order" else abs(start))


def _read_bounds(name: str, bounds: Bounds) -> tuple[float, float]:
    """None leaves a side open."""
    sides = list(bounds) if np.iterable(bounds) else []
    if len(sides) == 2 and all(isinstance(side, Real | None) for side in sides):
        low = -np.inf if sides[0] is None else float(sides[0])
        high = np.inf if sides[1] is None else float(sides[1])
        if low < high:
            return low, high
    raise ValueError(
        f"The bounds of {name!r} must be a pair (low, high) with low < high, not {bounds!r}. "
        "None leaves a side open."
    )
