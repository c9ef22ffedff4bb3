"""A parameter of a fit, with its bounds and the coordinate in which the optimiser sees it."""

from dataclasses import dataclass

import numpy as np

from fracfem import checks

type Values = dict[str, float]

# Coordinates stay this far inside a bound, where the model may not exist, as for a coefficient of 0.
_INSET = 1e-9
# A positive parameter without bounds stays within this factor of its start, so that nothing overflows.
_RANGE = 1e15
# A parameter that passes through 0 still needs a step for its differences, as a fraction of its start.
_LEAST_TYPICAL_CHANGE = 1e-2
# By default an order keeps to its side of 1, since the methods and the initial data differ across it.
_SUBDIFFUSION_ORDERS = (0.01, 1.0)
_WAVE_ORDERS = (1.001, 1.95)
# No derivative has the order 2.
_HIGHEST_ORDER = 1.99


@dataclass(frozen=True)
class Parameter:
    """The coordinate is `log(value / start)` for a positive parameter, and else a multiple of the start."""

    name: str
    start: float
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.start > 0 and self.low >= 0 and self.name != "order"

    @property
    def _unit(self) -> float:
        if self.name == "order":
            return 1.0
        return abs(self.start) or self.high - self.low

    def coordinate(self, value: float) -> float:
        if self.is_logarithmic:
            return float(np.log(value) - np.log(self.start)) if value > 0 else -np.inf
        return value / self._unit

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
        if not self.is_logarithmic:
            return low, high
        low = low if low > -np.inf else -np.log(_RANGE)
        high = high if high < np.inf else np.log(_RANGE)
        return low, high

    def value(self, coordinate: float) -> float:
        coordinate = np.clip(coordinate, *self.finite_limits)
        value = self.start * np.exp(coordinate) if self.is_logarithmic else self._unit * coordinate
        # The inset is lost in rounding if the bounds are very close.
        return float(np.clip(value, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)))

    def slope(self, coordinate: float) -> float:
        """The derivative of the value by the coordinate."""
        return self.value(coordinate) if self.is_logarithmic else self._unit

    def typical_change(self, coordinate: float) -> float:
        """The change of the coordinate that changes the value by about its own size."""
        return 1.0 if self.is_logarithmic else max(abs(coordinate), _LEAST_TYPICAL_CHANGE)


def parameter(name: str, start: float, bounds: tuple[float, float] | None, *, is_linear: bool) -> Parameter:
    """With the default bounds, unless there are others. One that `is_linear` is solved for, from no start."""
    is_positive = name == "diffusivity"
    start = checks.number(f"The start of {name!r}", start, above=0 if is_positive else -np.inf)
    if name == "order":
        low, high = _SUBDIFFUSION_ORDERS if start <= 1 else _WAVE_ORDERS
    else:  # Most parameters of a model are coefficients that must keep their sign.
        keeps_sign = start >= 0 and name != "amplitude" and not is_linear
        low = 0.0 if keeps_sign else -np.inf
        high = np.inf
    if bounds is not None:
        floor = low if name == "order" or is_positive else -np.inf
        if len(bounds) != 2 or not bounds[0] < bounds[1]:
            raise ValueError(f"The bounds of {name!r} must be a pair (low, high), not {bounds!r}.")
        low = float(bounds[0] if bounds[0] > 0 else max(bounds[0], floor))
        high = float(bounds[1])
        high = min(high, _HIGHEST_ORDER) if name == "order" else high
    if is_linear or name == "amplitude":
        start = float(np.clip(start, low, high))
    if start == 0 and high - low == np.inf and not is_linear:
        raise ValueError(
            f"The start of {name!r} sets its scale. Give one that is not 0, as in vary={{{name!r}: 0.1}}, "
            "or finite bounds."
        )
    if not low <= start <= high:
        raise ValueError(f"The start of {name!r}, {start:g}, lies outside its bounds ({low:g}, {high:g}).")
    return Parameter(name, start, low, high)
