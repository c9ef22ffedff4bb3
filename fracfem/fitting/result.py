"""The outcome of a fit."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import special

from fracfem import arrays, checks, diagnostics
from fracfem.checks import Array
from fracfem.fitting.measurements import Curve, Measurements
from fracfem.fitting.parameters import Values
from fracfem.fitting.picture import draw_fit, smooth_times
from fracfem.fitting.predictors import Settings
from fracfem.model.data import Piece, pieces
from fracfem.model.form_problem import FormProblem
from fracfem.model.problem import Problem
from fracfem.model.quantities import Average, Integral, Quantity
from fracfem.parallel import collective
from fracfem.results import charts
from fracfem.results.solution import Solution
from fracfem.space.data_record import DataRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A derived parameter is differenced over this fraction of a standard error, or of the value if that is less.
_STEP = 1e-3
# More times may change a function's values by this fraction, as they do a scheme's steps, but by no more.
_UNCHANGED = 1e-3


class DerivedParameter(NamedTuple):
    """A derived parameter."""

    value: float
    stderr: float

    def __str__(self) -> str:
        return f"{self.value:.4g} ± {self.stderr:.2g}"


class FittedModel(NamedTuple):
    """The fitted problem, how it is solved, the amplitude and offset, and the record of its data."""

    problem: Problem | FormProblem
    settings: Settings
    linear: Values
    record: DataRecord

    @classmethod
    def of(
        cls, problem: Problem | FormProblem, settings: Settings, linear: Values, measured: Measurements
    ) -> "FittedModel":
        """It records the data as they are now, and the weights of the observed quantities with them."""
        weights: list[Piece] = []
        for curve in measured.curves:
            if isinstance(curve.observable, Integral | Average):
                name = f"The weight of {curve.name}"
                weights += pieces(name, curve.observable.weight, problem.domain, time=False)
            elif isinstance(curve.observable, ufl.Form):
                weights.append(Piece(curve.name, curve.observable))
        return cls(problem, settings, linear, DataRecord(problem, measured.run_times, weights))

    def curves(self, curves: tuple[Curve, ...], times: list[Array]) -> list[Array]:
        """Each curve at its own new times. The run serves the data's times too, as those of the fit did."""
        run_times = np.unique(np.concatenate([*times, *(curve.times for curve in curves)]))
        with self.record.whole_problem():
            solution = self.settings.job(self.problem, run_times).solve()
            found = [_read_at(curve, solution, new) for curve, new in zip(curves, times, strict=True)]
        return [self.linear.get("amplitude", 1.0) * each + self.linear.get("offset", 0.0) for each in found]


def _read_at(curve: Curve, solution: Solution, times: Array) -> Array:
    """A curve at other times than those of its data."""
    if isinstance(curve.observable, Quantity | ufl.Form):
        return curve.read(solution, times)
    # A function may normalise by its first or its last value, so those keep their places.
    places = max(len(curve.times) - 1, 1) + np.arange(len(times))
    values = curve.read(solution, np.insert(curve.times, places[0], times))
    before = curve.read(solution, curve.times)
    slack = _UNCHANGED * np.abs(before[np.isfinite(before)]).max(initial=0)
    if not np.allclose(np.delete(values, places), before, rtol=0, atol=slack, equal_nan=True):
        raise ValueError(
            f"The function for {curve.name!r} gives other values at the data's times once there are "
            "more times, so it predicts no others. Solve result.problem, and observe that."
        )
    return values[places]


@dataclass(frozen=True)
class FitStats:
    """What a fit cost, and how well it fits.

    Attributes:
        linear_solves: The number of solves with `σM + K`.
        evaluations: The number of times that the model was evaluated.
        error_estimate: The error in time of the solution at the optimum, if the method has an estimate.
        chi_square: The sum of the squares of the weighted residuals.
        degrees_of_freedom: The number of data less that of the parameters.
        total_seconds: The whole time.
        failed_evaluations: The number of evaluations that raised an error, and were passed over.
    """

    linear_solves: int
    evaluations: int
    error_estimate: float | None
    chi_square: float
    degrees_of_freedom: int
    total_seconds: float
    failed_evaluations: int = 0


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` returns.

    Attributes:
        values: The fitted parameters, by name.
        stderr: Their standard errors, by name.
        correlation: Their correlations, a matrix in the order of `values`.
        problem: The problem with the fitted values. An amplitude and an offset are no part of it.
        fitted: The model's values at the data that were not missing, curve by curve.
        stats: The `FitStats`.

    Example:
        >>> guess = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> result = ff.fit(guess, [0.01, 0.1, 1], [0.53, 0.17, 0.03], observe=ff.Integral(), vary=["order"])
        >>> print(result)
        order = ...
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlation: Array
    problem: Problem | FormProblem
    fitted: Array
    stats: FitStats
    _measurements: Measurements = field(repr=False)
    _model: FittedModel = field(repr=False)

    @property
    def residuals(self) -> Array:
        """`data − fitted`."""
        return self._measurements.values - self.fitted

    @property
    def aic(self) -> float:
        """Akaike's criterion, for k parameters and n data: `χ² + 2k` with sigma, or else `n log(χ²/n) + 2k`.

        Of two models for the same data, the one with the lower value is the better.
        """
        count = len(self.fitted)
        misfit = self.stats.chi_square
        if self._measurements.sigma is None:
            misfit = count * float(np.log(misfit / count)) if misfit else -np.inf
        return misfit + 2 * len(self.values)

    def predict(self, times: ArrayLike) -> Array | dict[str, Array]:
        """The fitted curve at any times, with its amplitude and offset. It costs one run.

        A list in `observe` gives a row for each curve, and a dict gives a dict.

        Args:
            times: A number or a list, each ≥ 0, in any order.

        Example:
            >>> guess, data = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1), [0.53, 0.17, 0.03]
            >>> result = ff.fit(guess, [0.01, 0.1, 1], data, observe=ff.Integral(), vary=["order"])
            >>> result.predict([0.1, 10]).round(2)
            array([0.17, 0.01])
        """
        measured = self._measurements
        curves = self._model.curves(measured.curves, [arrays.times(times)] * len(measured.curves))
        if measured.form == "dict":
            return {curve.name: values for curve, values in zip(measured.curves, curves, strict=True)}
        return curves[0] if measured.form == "one" else np.array(curves)

    def derived(self, function: Callable[..., float]) -> DerivedParameter:
        """A function of the parameters, as `(value, stderr)`. The error takes in their correlations.

        Args:
            function: It takes any of the parameters by name, or else one dict of them all.

        Example:
            >>> guess, data = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1), [0.53, 0.17, 0.03]
            >>> result = ff.fit(guess, [0.01, 0.1, 1], data, observe=ff.Integral(), vary=["order"])
            >>> value, stderr = result.derived(lambda order: 2 * order)
            >>> round(stderr / result.stderr["order"], 6)
            2.0
        """
        at = partial(_call, function)
        effects = np.zeros(len(self.values))  # What one standard error of each parameter does.
        for index, (name, value) in enumerate(self.values.items()):
            error = self.stderr[name]
            size = min(error, abs(value)) or (error if error < np.inf else 1.0)
            # An exact fit has errors that are lost in the rounding of its values.
            if error and (step := max(_STEP * size, _STEP**2 * abs(value))):
                change = at(self.values | {name: value + step}) - at(self.values | {name: value - step})
                effects[index] = change / (2 * step) * error if change else 0.0
        variance = np.inf if np.isinf(effects).any() else effects @ self.correlation @ effects
        return DerivedParameter(at(self.values), float(np.sqrt(max(variance, 0))))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval from the linearised model. It uses Student's t if the noise was estimated.

        Args:
            name: The parameter.
            level: The confidence level, between 0 and 1.

        Example:
            >>> guess, data = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1), [0.53, 0.17, 0.03]
            >>> result = ff.fit(guess, [0.01, 0.1, 1], data, observe=ff.Integral(), vary=["order"])
            >>> low, high = result.interval("order", 0.9)
            >>> low < result.values["order"] < high
            True
        """
        checks.choice("name", name, self.values)
        tail = (1 + checks.number("level", level, above=0, below=1)) / 2
        is_known = self._measurements.sigma is not None
        width = self.stderr[name] * (
            special.ndtri(tail) if is_known else special.stdtrit(self.stats.degrees_of_freedom, tail)
        )
        return self.values[name] - float(width), self.values[name] + float(width)

    def plot(
        self,
        path: charts.Destination = "fit.png",
        title: str = "",
        *,
        xlabel: str = "t",
        ylabel: str | None = None,
        xscale: charts.Scale = None,
        yscale: charts.Scale = None,
        ax: "Axes | None" = None,
    ) -> "Path | Figure | None":
        """Draw the data, the fitted curves and the residuals. It costs one run.

        Args:
            path: The file to write, which is returned. With None, the Matplotlib figure is (on rank 0).
            title: The title of the legend.
            xlabel: The label of the times.
            ylabel: The label of the data. By default it is the name of a lone curve.
            xscale: `"linear"` or `"log"`. By default it is logarithmic if the times span over two decades.
            yscale: `"linear"` or `"log"`.
            ax: Matplotlib axes to draw into, without the residuals. No file is then written by default.

        Example:
            >>> guess, data = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1), [0.53, 0.17, 0.03]
            >>> result = ff.fit(guess, [0.01, 0.1, 1], data, observe=ff.Integral(), vary=["order"])
            >>> result.plot("fit.png", xlabel="time (h)", xscale="log").exists()
            True
        """
        measured = self._measurements
        with collective(self.problem.domain.comm):  # Rank 0 alone may have axes.
            frame = charts.Frame(xlabel, ylabel, xscale, yscale, ax).for_times(measured.times)
        times = [smooth_times(curve.times, frame) for curve in measured.curves]
        try:
            with diagnostics.collecting(), np.errstate(all="ignore"):  # The fit has given them.
                lines = list(zip(times, self._model.curves(measured.curves, times), strict=True))
        except (ValueError, IndexError):
            # A function in `observe` may serve the data's times only, or the problem may have changed.
            lines = None
        draw = partial(draw_fit, frame, measured, self.fitted, lines, str(self), title)
        return charts.deliver(self.problem.domain.comm, frame.destination(path, "fit.png"), draw)

    def _repr_png_(self) -> bytes | None:
        return charts.inline(self.problem.domain.comm, lambda: self.plot(None))

    def __str__(self) -> str:
        return "\n".join(
            f"{name} = {DerivedParameter(value, self.stderr[name])}" for name, value in self.values.items()
        )


def _call(function: Callable[..., float], values: Values) -> float:
    """With the values that it names. A function of one other argument gets the dict."""
    checks.instance(
        "function", function, Callable, "a function of the parameters, such as lambda a, b: a / b"
    )
    arguments = inspect.signature(function).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in arguments):
        return float(function(**values))
    named = {each.name: values[each.name] for each in arguments if each.name in values}
    unknown = [each.name for each in arguments if each.name not in values and each.default is each.empty]
    if not unknown:
        return float(function(**named))
    message = f"function takes {unknown[0]!r}, but the parameters are {', '.join(map(repr, values))}."
    if named or len(unknown) > 1:
        raise ValueError(message)
    try:
        return float(function(dict(values)))
    except TypeError as error:  # It wanted a number, under a misspelt name.
        raise ValueError(message) from error
