"""The picture of a fit: data with their error bars, curves with their bands, and residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracfem.checks import Array
from fracfem.fitting.measurements import Measurements, of_problem
from fracfem.results import charts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A line through this number of points looks smooth in print.
_POINTS = 240
# This number of characters fits into a line of the title.
_TITLE_WIDTH = 80
# Problems that observe different things get a panel each, if they are no more than this.
_MOST_PANELS = 4
# A band is this opaque, so that data and other bands show through it.
_BAND_OPACITY = 0.2


class Line(NamedTuple):
    """A model curve, with the lower and upper limits of its band if it has one."""

    times: Array
    values: Array
    band: tuple[Array, Array] | None = None


def smooth_times(times: Array, frame: charts.Frame) -> Array:
    """Over the span of the data, evenly along the axis. Their own times add detail where they crowd."""
    positive = times[times > 0]
    if not positive.size:
        return times
    even = np.linspace(times.min(), times.max(), _POINTS)
    if frame.xscale != "linear":
        first = charts.first_decade(positive) if frame.xscale == "symlog" else positive.min()
        even = np.geomspace(first, positive.max(), _POINTS)
        if frame.xscale == "symlog":  # It has a short linear stretch from 0.
            even = np.r_[even, np.linspace(0, first, _POINTS // 16)]
    return np.union1d(np.clip(even, times.min(), times.max()), times)


def draw_fit(
    frame: charts.Frame,
    measured: Measurements,
    fitted: Array,
    lines: list[Line],
    summary: list[str],
    title: str,
) -> "Figure":
    """`summary` has the phrases that stand above the axes."""
    problems = range(len(measured.forms))
    kinds = {tuple(curve.name for curve in of_problem(measured.curves, index)) for index in problems}
    panels = [list(range(len(measured.curves)))]
    if len(kinds) > 1 and len(problems) <= _MOST_PANELS and frame.ax is None:
        panels = [
            [i for i, curve in enumerate(measured.curves) if curve.problem == index] for index in problems
        ]
    figure, axes = frame.axes(heights=(3, 1) * len(panels))
    for place, panel in enumerate(panels):
        column = axes[2 * place : 2 * place + 2]
        heading = title if len(panels) == 1 else f"{title}\nproblem {place + 1}".strip()
        _draw_panel(frame, column, measured, fitted, {index: lines[index] for index in panel}, heading)
    if frame.ax is None:
        axes[0].set_title(_in_lines(summary), fontsize=9)
    return figure


def _draw_panel(
    frame: charts.Frame,
    column: "Sequence[Axes]",
    measured: Measurements,
    fitted: Array,
    lines: dict[int, Line],
    title: str,
) -> None:
    top, *below = column
    is_shown = np.isin(measured.curve, list(lines))
    residuals = (measured.values - fitted) * measured.root_weights
    floor = -np.inf
    if frame.yscale == "log":  # A bar or a band that reaches below 0 ends beneath all else.
        sizes = np.concatenate([measured.values[is_shown], *(line.values for line in lines.values())])
        floor = sizes[sizes > 0].min(initial=np.inf) / 2
    entries: list[tuple[Any, str]] = []
    colours = frame.colours(len(lines))
    for (index, line), colour in zip(lines.items(), colours, strict=True):
        points = np.flatnonzero(measured.curve == index)
        points = points[np.argsort(measured.times[points])]
        times = measured.times[points]
        values = measured.values[points]
        marker = charts.markers(colour, int(is_shown.sum()))
        (dots,) = top.plot(times, values, **marker)
        if measured.sigma is not None:
            sigma = measured.sigma[points]
            top.vlines(
                times,
                np.maximum(values - sigma, floor),
                values + sigma,
                color=colour,
                linewidth=marker["markeredgewidth"],
            )
        label = _label(measured, index, list(lines))
        model: tuple[Any, ...] = tuple(
            top.plot(line.times, line.values, color=colour, linewidth=1.2, label=label)
        )
        if line.band:
            model += (
                top.fill_between(
                    line.times,
                    np.maximum(line.band[0], floor),
                    line.band[1],
                    color=colour,
                    alpha=_BAND_OPACITY,
                    linewidth=0,
                ),
            )
        entries.append(((dots, *model), label))
        for axes in below:
            takes_part = measured.root_weights[points] > 0
            axes.plot(times[takes_part], residuals[points][takes_part], **marker)
    if len(lines) == 1:
        entries = [(dots, "data"), (model, "fit")]
    shown = [measured.curves[index] for index in lines]
    frame.label(
        column,
        charts.common_label([c.name for c in shown], [c.observable for c in shown]),
        measured.times[is_shown],
    )
    for axes in below:
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_ylabel(_residual_label(measured))
    if len(lines) > charts.MOST_NAMED and frame.ax is None:
        charts.colour_key(column, colours, [label for _, label in entries], title)
    else:
        frame.legend(top, entries, title)


def _label(measured: Measurements, index: int, panel: list[int]) -> str:
    """What tells a curve from the others in its panel."""
    curve = measured.curves[index]
    names = [measured.curves[each].name for each in panel]
    if len(set(names)) == len(names):
        return str(curve.name)
    return f"problem {curve.problem + 1}" if len(set(names)) == 1 else measured.title(index)


def _residual_label(measured: Measurements) -> str:
    if measured.sigma is not None:
        return "residual / σ"
    return "residual" if np.isin(measured.root_weights, (0, 1)).all() else "residual · √w"


def _in_lines(phrases: list[str]) -> str:
    lines = phrases[:1]
    for phrase in phrases[1:]:
        if len(joined := f"{lines[-1]},   {phrase}") <= _TITLE_WIDTH:
            lines[-1] = joined
        else:
            lines.append(phrase)
    return "\n".join(lines)
