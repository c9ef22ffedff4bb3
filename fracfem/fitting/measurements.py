"""Measured curves, flattened to one list of points."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fracfem import arrays, diagnostics
from fracfem.checks import Array
from fracfem.model.quantities import Quantity
from fracfem.results.solution import Solution

type Observable = Quantity | Callable[[Solution], ArrayLike]
type Observe = Observable | Sequence[Observable] | Mapping[str, Observable]


class Curve(NamedTuple):
    """What was measured, and when. `times` are as given, with those of missing data."""

    name: str
    observable: Observable
    times: Array

    def read(self, solution: Solution, times: Array) -> Array:
        """Its values at some of the solution's times, which are all that a function gets to see."""
        solution = copy.copy(solution)
        solution.times = times
        if isinstance(self.observable, Quantity):
            return solution.observe(self.observable)
        values = _floats("What observe returns", self.observable(solution))
        if values.shape != solution.times.shape:
            raise ValueError(
                f"A function in observe must give one value for each of the solution's {len(solution.times)} "
                f"times, not shape {values.shape}."
            )
        return values


@dataclass(frozen=True)
class Measurements:
    """Point i belongs to `curves[curve[i]]`, at `times[i]`. Without `sigma`, all points weigh the same.

    `is_present` runs over the curves' times as given, and `form` is that in which `observe` came.
    """

    curves: tuple[Curve, ...]
    form: Literal["one", "list", "dict"]
    is_present: NDArray[np.bool_]
    curve: NDArray[np.integer]
    times: Array
    values: Array
    sigma: Array | None

    @classmethod
    def of(cls, observe: Any, times: Any, data: Any, sigma: Any) -> "Measurements":
        form: Literal["one", "list", "dict"]
        if isinstance(observe, Mapping):
            form = "dict"
            names = list(observe)
            observables = list(observe.values())
            given = {"times": times, "data": data, "sigma": sigma}
            times, data, sigma = (_by_name(argument, values, names) for argument, values in given.items())
        elif isinstance(observe, Sequence):
            form = "list"
            observables = list(observe)
            names = [_name(each, f"curve {index + 1}") for index, each in enumerate(observe)]
        else:
            form = "one"
            names = [_name(observe, "observed")]
            observables = [observe]
            times = [times]
            data = [data]
            sigma = None if sigma is None else [sigma]
        if not observables or not all(_is_observable(each) for each in observables):
            raise TypeError(
                "observe must be a quantity such as Integral(), a function of a Solution, or a list or a "
                f"dict of these, not {observe!r}."
            )
        count = len(observables)
        each_times = [arrays.times(t) for t in _per_curve("times", times, count)]
        each_values = [_floats("data", values) for values in _per_curve("data", data, count)]
        for t, values in zip(each_times, each_values, strict=True):
            if values.shape != t.shape:
                raise ValueError(
                    f"data must have one value for each time: {len(t)}, not shape {values.shape}."
                )
        values = np.concatenate(each_values)
        if np.isinf(values).any():
            raise ValueError("data must be finite, or NaN where a value is missing.")
        if not (keep := ~np.isnan(values)).all():
            diagnostics.warn(
                f"Skipped {np.count_nonzero(~keep)} of {len(keep)} data, which are missing.", UserWarning
            )
        curve = np.repeat(np.arange(count), [len(t) for t in each_times])
        errors = None if sigma is None else _standard_errors(sigma, each_times)[keep]
        if errors is not None and not (np.isfinite(errors) & (errors > 0)).all():
            raise ValueError("sigma must be positive and finite wherever there are data.")
        curves = tuple(map(Curve, names, observables, each_times))
        return cls(curves, form, keep, curve[keep], np.concatenate(each_times)[keep], values[keep], errors)

    @property
    def run_times(self) -> Array:
        """The times that a run must serve, in order."""
        return np.unique(np.concatenate([curve.times for curve in self.curves]))

    def points(self, curves: Sequence[Array]) -> Array:
        """From the values of each curve at its own times, those that have a datum."""
        return np.concatenate(curves)[self.is_present]


def _is_observable(candidate: Any) -> bool:
    """A class, as in `observe=Integral`, can be called, but is no function of a solution."""
    return isinstance(candidate, Quantity) or (callable(candidate) and not isinstance(candidate, type))


def _name(observable: Any, fallback: str) -> str:
    name = repr(observable) if isinstance(observable, Quantity) else getattr(observable, "__name__", "")
    return fallback if name in ("", "<lambda>") else name


def _by_name(argument: str, values: Any, names: list[str]) -> Any:
    """A dict or a data frame, as a list in the order of `names`. Anything else stays as it is."""
    if not (isinstance(values, Mapping) or hasattr(values, "columns")):
        return values
    if missing := [name for name in names if name not in values]:
        raise ValueError(f"{argument} has no entry {missing[0]!r}, which observe names.")
    return [values[name] for name in names]


def _floats(name: str, values: Any) -> Array:
    try:
        return np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, with NaN or None where one is missing.") from None


def _is_list(values: Any) -> bool:
    return np.iterable(values)


def _per_curve(name: str, values: Any, count: int) -> list[Any]:
    """A number or a flat list serves all curves. A table has a row for each, or else a column."""
    if isinstance(values, Mapping):
        raise TypeError(f"{name} can be a dict only if observe is one.")
    if hasattr(values, "columns"):  # A data frame.
        values = [values[column] for column in values.columns]
    if not _is_list(values) or not any(_is_list(row) for row in values):
        if name == "data" and count > 1:
            raise ValueError(f"data must hold one curve for each of the {count} quantities in observe.")
        return [values] * count
    if len(values) == count:
        return list(values)
    if all(_is_list(row) and len(row) == count for row in values):
        return list(_floats(name, values).T)
    raise ValueError(f"{name} must hold one curve for each of the {count} quantities in observe.")


def _standard_errors(sigma: Any, each_times: list[Array]) -> Array:
    count = len(each_times)
    one_a_curve = (
        _is_list(sigma)
        and len(sigma) == count
        and not (isinstance(sigma, Mapping) or hasattr(sigma, "columns"))
    )
    parts = []
    for t, part in zip(each_times, sigma if one_a_curve else _per_curve("sigma", sigma, count), strict=True):
        if (errors := _floats("sigma", part)).shape not in ((), t.shape):
            raise ValueError("sigma must be a number, or one for each curve, or one for each value.")
        parts.append(np.broadcast_to(errors, t.shape))
    return np.concatenate(parts)
