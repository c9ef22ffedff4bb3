"""Measured curves, flattened to one list of points."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from fracfem import arrays, diagnostics
from fracfem.checks import Array
from fracfem.model.quantities import Quantity
from fracfem.results.solution import Solution

type Form = Literal["one", "list", "dict"]
type Observable = Quantity | ufl.Form | Callable[[Solution], ArrayLike]
type Observe = Observable | Sequence[Observable] | Mapping[str, Observable]


class Curve(NamedTuple):
    """What was measured, and when. `times` are in the given order, and include those of missing values."""

    name: str
    observable: Observable
    times: Array

    def read(self, solution: Solution, times: Array) -> Array:
        """Its values at some of the solution's times, which are all that a function gets to see."""
        solution = copy.copy(solution)
        solution.times = times
        if isinstance(self.observable, Quantity | ufl.Form):
            values = solution.observe(self.observable)
            if values.ndim > 1:
                raise ValueError(
                    f"{self.name} has {values.shape[1]} components, but a curve has one. Observe a linear "
                    "form, or a function such as lambda solution: solution.observe(quantity)[:, 0]."
                )
            return values
        values = arrays.read("What observe returns", self.observable(solution))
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
    form: Form
    is_present: NDArray[np.bool_]
    curve: NDArray[np.integer]
    times: Array
    values: Array
    sigma: Array | None

    @classmethod
    def of(cls, observe: Any, times: Any, data: Any, sigma: Any) -> "Measurements":
        """A row without a time or without a value is skipped."""
        form, names, observables = _observables(observe)
        given = {"times": times, "data": data, "sigma": 1.0 if sigma is None else sigma}
        # A list in observe has no names, but the columns of a data frame may have.
        labels = names if form == "dict" else arrays.column_labels(data)
        columns = [
            [values] if form == "one" else _per_curve(argument, values, labels, len(names), form == "dict")
            for argument, values in given.items()
        ]
        tables = list(map(_table, *columns))
        row_count = sum(map(len, tables))
        tables = [table[~np.isnan(table[:, 0])] for table in tables]
        each_times = [arrays.times(table[:, 0]) for table in tables]
        all_times, values, errors = np.vstack(tables).T
        if np.isinf(values).any():
            raise ValueError("data must be finite, or NaN where a value is missing.")
        keep = ~np.isnan(values)
        if skipped := row_count - np.count_nonzero(keep):
            diagnostics.warn(f"Skipped {skipped} of {row_count} data, which are missing.", UserWarning)
        errors = errors[keep]
        if not (np.isfinite(errors) & (errors > 0)).all():
            raise ValueError("sigma must be positive and finite wherever there are data.")
        return cls(
            curves=tuple(map(Curve, names, observables, each_times)),
            form=form,
            is_present=keep,
            curve=np.repeat(np.arange(len(names)), list(map(len, tables)))[keep],
            times=all_times[keep],
            values=values[keep],
            sigma=None if sigma is None else errors,
        )

    @property
    def run_times(self) -> Array:
        """The times that a run must serve, in order."""
        return np.unique(np.concatenate([curve.times for curve in self.curves]))

    def points(self, curves: Sequence[Array]) -> Array:
        """From the values of each curve at its own times, those that have a datum."""
        return np.concatenate(curves)[self.is_present]


def _observables(observe: Any) -> tuple[Form, list[Any], list[Observable]]:
    """The form in which `observe` came, the names of its curves, and what each observes."""
    form: Form
    if isinstance(observe, Mapping):
        form = "dict"
        names = list(observe)
        observables = list(observe.values())
    elif isinstance(observe, Sequence):
        form = "list"
        names = [_name(each, f"curve {index + 1}") for index, each in enumerate(observe)]
        observables = list(observe)
    else:
        form = "one"
        names = [_name(observe, "observed")]
        observables = [observe]
    if not observables or not all(map(_is_observable, observables)):
        raise TypeError(
            "observe must be a quantity such as Integral(), a function of a Solution, or a list or a "
            f"dict of these, not {observe!r}."
        )
    return form, names, observables


def _is_observable(candidate: Any) -> bool:
    """A class, as in `observe=Integral`, can be called, but is no function of a solution."""
    return isinstance(candidate, Quantity) or (callable(candidate) and not isinstance(candidate, type))


def _name(observable: Any, fallback: str) -> str:
    name = repr(observable) if isinstance(observable, Quantity) else getattr(observable, "__name__", "")
    return fallback if name in ("", "<lambda>") else name


def _per_curve(argument: str, values: Any, names: list[Any], count: int, is_named: bool) -> list[Any]:
    """One entry for each of `count` curves, by label if there are labels, and else by position.

    `names` are the labels of the curves, which observe gives if it `is_named`, and else the data do.
    """
    if isinstance(values, Mapping) and not is_named:
        raise TypeError(f"{argument} can be a dict only if observe is one.")
    columns = arrays.column_labels(values)
    # The rows of a Series stand for times, or for curves as those of `frame.std()` do.
    rows = arrays.row_labels(values) if argument == "sigma" else []
    words = {row for row in rows if isinstance(row, str)}
    has_curves_as_rows = words.intersection(names) or (is_named and len(words) == count)
    labels = columns or rows
    if (is_named and columns) or has_curves_as_rows or (len(names) == count and set(labels) == set(names)):
        if missing := [name for name in names if name not in labels]:
            raise ValueError(f"{argument} has no entry {missing[0]!r}, which names a curve.")
        entries = [values[name] for name in names]
    else:
        entries = _by_position(argument, [values[label] for label in columns] or values, count)
    if len(entries) != count:
        raise ValueError(f"{argument} must hold one curve for each of the {count} quantities in observe.")
    return entries


def _by_position(argument: str, values: Any, count: int) -> list[Any]:
    """A table has a row for each curve, or else a column. Other times or sigmas serve all curves."""
    entries = list(values) if np.iterable(values) else []
    if any(map(np.iterable, entries)):
        return entries if len(entries) == count else list(arrays.read(argument, entries).T)
    if argument == "sigma" and len(entries) == count:
        return entries
    return [values] if argument == "data" else [values] * count


def _table(times: Any, data: Any, sigma: Any) -> Array:
    """The time, the value and the standard deviation of each point of one curve, in three columns."""
    arrays.warn_if_misaligned(times=times, data=data, sigma=sigma)
    times = np.atleast_1d(arrays.read("times", times))
    data = arrays.read("data", data)
    sigma = arrays.read("sigma", sigma)
    if times.ndim != 1:
        raise ValueError(f"times must be a flat list for each curve, not of shape {times.shape}.")
    if data.shape != times.shape:
        raise ValueError(f"data must have one value for each time: {len(times)}, not shape {data.shape}.")
    if sigma.shape not in ((), times.shape):
        raise ValueError("sigma must be a number, or one for each curve, or one for each value.")
    return np.column_stack(np.broadcast_arrays(times, data, sigma))
