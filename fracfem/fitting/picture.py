"""The picture of a fit: data, curves and residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fracfem.checks import Array
from fracfem.fitting.measurements import Measurements
from fracfem.results import charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A line through this number of points looks smooth in print.
_POINTS = 240
# This number of parameters fits into a line of the title.
_PARAMETERS_PER_LINE = 3


def smooth_times(times: Array, frame: charts.Frame) -> Array:
    """Over the span of the data, evenly along the axis. Their own times add detail where they crowd."""
    positive = times[times > 0]
    if not positive.size:
        return times
    even = np.linspace(times.min(), times.max(), _POINTS)
    if frame.xscale != "linear":
        even = np.geomspace(positive.min(), positive.max(), _POINTS)
        if frame.xscale == "symlog":  # It has a short linear stretch from 0.
            even = np.r_[even, np.linspace(0, positive.min(), _POINTS // 16)]
    return np.union1d(np.clip(even, times.min(), times.max()), times)


def draw_fit(
    frame: charts.Frame,
    measured: Measurements,
    fitted: Array,
    lines: list[tuple[Array, Array]] | None,
    summary: str,
    title: str,
) -> "Figure":
    """`lines` has the times and the values of each model curve. Without it, `fitted` is joined by lines."""
    figure, (top, *below) = frame.axes(heights=(3, 1))
    residuals = (measured.values - fitted) / (1 if measured.sigma is None else measured.sigma)
    entries: list[tuple[Any, str]] = []
    for index, (curve, colour) in enumerate(
        zip(measured.curves, frame.colours(len(measured.curves)), strict=True)
    ):
        points = np.flatnonzero(measured.curve == index)
        points = points[np.argsort(measured.times[points])]
        times = measured.times[points]
        marker = charts.markers(colour, len(measured.values))
        (dots,) = top.plot(times, measured.values[points], **marker)
        (line,) = top.plot(*(lines[index] if lines else (times, fitted[points])), color=colour, linewidth=1.2)
        line.set_label(str(curve.name))
        entries.append(((dots, line), str(curve.name)))
        for axes in below:
            axes.plot(times, residuals[points], **marker)
    name = "value"
    if len(entries) == 1:
        name = entries[0][1]
        entries = [(dots, "data"), (line, "fit")]
    frame.label([top, *below], name, measured.times)
    for axes in below:
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_ylabel("residual" if measured.sigma is None else "residual / σ")
        parts = summary.splitlines()
        rows = [
            ",   ".join(parts[i : i + _PARAMETERS_PER_LINE])
            for i in range(0, len(parts), _PARAMETERS_PER_LINE)
        ]
        top.set_title("\n".join(rows), fontsize=9)
    frame.legend(top, entries, title)
    return figure
