"""What all Matplotlib pictures share: axes, colours, a legend beside the data, and where they go."""

import io
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mpi4py import MPI

import numpy as np

from fracfem import checks
from fracfem.checks import Array
from fracfem.files import write_file
from fracfem.parallel import on_root

if TYPE_CHECKING:  # Matplotlib takes half a second to import, which a run without pictures is spared.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Destination = str | os.PathLike[str] | None
type Scale = Literal["linear", "log", "symlog"] | None

# In inches, without the legend. It fits the text width of a paper.
_WIDTH = 6.0
# In inches. With that width it gives the usual proportions of a graph.
_HEIGHT = 4.2
# Files have enough dots an inch for print.
_FILE_DPI = 150
# A notebook needs only enough for a screen.
_SCREEN_DPI = 100
# Times that span more than this ratio get a logarithmic axis, since a linear one would hide the early ones.
_WIDE_SPAN = 100
# Matplotlib's cycle has this many colours, and would repeat them for more curves.
_CYCLE = 10
# A column of the legend has room for this many rows of small type.
_ROWS = 20
# More markers than this would hide the curves, unless they are small.
_FEW_MARKERS = 200


@dataclass(frozen=True)
class Frame:
    """The user's options for the axes. None leaves the choice to the picture."""

    xlabel: str | None = None
    ylabel: str | None = None
    xscale: Scale = None
    yscale: Scale = None
    ax: "Axes | None" = None

    def __post_init__(self) -> None:
        for name in ("xscale", "yscale"):
            checks.choice(name, getattr(self, name), (None, "linear", "log", "symlog"))
        if self.ax is not None and not hasattr(self.ax, "plot"):
            raise TypeError(f"ax must be one set of Matplotlib axes, not {self.ax!r}.")

    def for_times(self, times: Array) -> "Frame":
        """With a scale that suits them: logarithmic if they span decades, unless they are evenly spaced."""
        if self.xscale is not None:
            return self
        positive = np.unique(times[times > 0])
        is_wide = len(positive) > 1 and positive[-1] > _WIDE_SPAN * positive[0]
        if not is_wide or (len(positive) > 2 and np.median(positive) > 0.4 * positive[-1]):
            return replace(self, xscale="linear")
        return replace(self, xscale="log" if times.all() else "symlog")

    def destination(self, path: Destination, default: str) -> Destination:
        """With `ax`, no file is written unless the user has named one."""
        return None if self.ax is not None and path == default else path

    def axes(self, heights: Sequence[float] = (1,)) -> "tuple[Figure, list[Axes]]":
        """New axes, one above the other. Or the user's, alone."""
        from fracfem.results.figure import InlineFigure

        if self.ax is not None:
            return self.ax.get_figure(root=True), [self.ax]  # type: ignore[return-value]
        size = _WIDTH, _HEIGHT + 0.6 * (len(heights) - 1)
        figure = InlineFigure(figsize=size, dpi=_SCREEN_DPI, layout="constrained")
        column = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)
        return figure, list(column[:, 0])

    def colours(self, count: int) -> list[Any]:
        """A different one for each curve. They follow on from those that the user's axes hold."""
        from matplotlib import colormaps, colors

        if count > _CYCLE:
            return list(colormaps["turbo"](np.linspace(0.03, 0.97, count)))
        used = len({colors.to_hex(line.get_color()) for line in self.ax.lines}) if self.ax else 0
        return [f"C{used + index}" for index in range(count)]

    def label(self, column: "Sequence[Axes]", ylabel: str, x: Array, xlabel: str = "t") -> None:
        """The labels and scales. The first axes hold the data, and the last carries the x axis."""
        column[-1].set_xlabel(xlabel if self.xlabel is None else self.xlabel)
        column[0].set_ylabel(ylabel if self.ylabel is None else self.ylabel)
        if self.xscale == "symlog":  # It shows 0 beside the decades.
            column[0].set_xscale("symlog", linthresh=np.abs(x[x != 0]).min(initial=np.inf), linscale=0.3)
        elif self.xscale == "log":
            column[0].set_xscale("log", nonpositive="mask")
        if self.yscale == "log":
            column[0].set_yscale("log", nonpositive="mask")
        elif self.yscale is not None:
            column[0].set_yscale(self.yscale)

    def legend(self, axes: "Axes", entries: Sequence[tuple[Any, str]], title: str = "") -> None:
        """Beside the axes, where it hides nothing. It also names what the user's axes held before."""
        ours = [each for handle, _ in entries for each in (handle if isinstance(handle, tuple) else [handle])]
        earlier = [
            entry for entry in zip(*axes.get_legend_handles_labels(), strict=True) if entry[0] not in ours
        ]
        entries = [*earlier, *entries]
        had_legend = axes.get_legend() is not None
        handles, labels = zip(*entries, strict=True)
        legend = axes.legend(
            handles,
            labels,
            title=title,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            borderaxespad=0,
            frameon=False,
            ncols=math.ceil(len(entries) / _ROWS),
            fontsize="small" if len(entries) <= _CYCLE else "x-small",
            labelspacing=0.5 if len(entries) <= _CYCLE else 0.25,
        )
        figure: Any = axes.get_figure(root=True)
        width = legend.get_window_extent().width  # In dots.
        if self.ax is None:
            figure.set_figwidth(_WIDTH + width / figure.dpi)
        elif figure.get_layout_engine() is None and not had_legend:  # Or it would cover the next axes.
            place = axes.get_position()
            axes.set_position(place.shrunk(max(1 - width / axes.bbox.width, 0.5), 1))


def markers(colour: Any, count: int) -> dict[str, Any]:
    """The style of measured points, of which the picture has `count`."""
    size = 4.0 if count <= _FEW_MARKERS else 1.5
    style = {"linestyle": "", "marker": "o", "markerfacecolor": "none", "markeredgewidth": size / 5}
    return style | {"color": colour, "markersize": size}


def draw_curves(frame: Frame, times: Array, curves: Mapping[str, Array]) -> "Figure":
    """Named curves against time."""
    figure, (axes,) = frame.axes()
    order = np.argsort(times)
    entries = []
    for (name, values), colour in zip(curves.items(), frame.colours(len(curves)), strict=True):
        marker = "o" if len(times) == 1 else ""
        (line,) = axes.plot(times[order], values[order], label=str(name), marker=marker, color=colour)
        entries.append((line, str(name)))
    frame.label([axes], entries[0][1] if len(entries) == 1 else "value", times)
    if len(axes.lines) > 1:
        frame.legend(axes, entries)
    return figure


def save(figure: "Figure", path: Path, dpi: float = _FILE_DPI) -> Path:
    """Gives the path that was written. As in Matplotlib, one without a suffix gets the default format's."""
    if path.suffix in ("", "."):
        path = Path(f"{str(path).rstrip('.')}.{figure.canvas.get_default_filetype()}")
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=dpi)
    write_file(path, picture.getvalue())
    return path


def deliver(comm: MPI.Comm, path: Destination, draw: "Callable[[], Figure]") -> "Path | Figure | None":
    """Draw on rank 0. Gives the path that was written or, without one, the figure, which other ranks lack.

    Only rank 0's `path` counts, since it may be the only rank that was given axes in place of a file.
    """
    figure = None

    def draw_and_save() -> Path | None:
        nonlocal figure
        figure = draw()
        return None if path is None else save(figure, Path(path))

    return on_root(comm, draw_and_save) or figure


def inline(comm: MPI.Comm, draw: Callable[[], Any]) -> bytes | None:
    """The picture that a notebook shows. On several ranks there is none, since one alone might ask."""
    return draw()._repr_png_() if comm.size == 1 else None
