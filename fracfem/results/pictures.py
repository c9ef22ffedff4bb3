"""Pictures and animations, drawn on rank 0 without a display."""

import ctypes.util
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem

from fracfem.checks import Array
from fracfem.files import require_writable, write_file
from fracfem.parallel import collective, lasting, on_root
from fracfem.results import charts
from fracfem.results.grid import Grid, VtkNodes
from fracfem.results.nodal import parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PILLOW_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".gif": "GIF"}
_SUFFIXES = (*_PILLOW_FORMATS, ".pdf", ".svg")
# An animation with more frames would take minutes to render, and show no more.
_MOST_FRAMES = 100
# More lines than this cannot be told apart by their colours.
_MOST_LINES = 8
# Edges move this fraction of their way to the camera, or the faces would hide half of each.
_EDGE_LIFT = 1e-3
# Cells that differ at a node shrink by this fraction, or clipping would merge their values.
_SHRINK = 1e-4
# Smaller values, relative to the largest, are shown as the zeros that they stand for.
_ROUNDING = 1e-14
# In inches. Each of several panels is this high, which leaves room for its labels and its legend.
_PANEL_HEIGHT = 2.8


class Style(NamedTuple):
    cmap: str
    clim: tuple[float, float] | None
    edges: bool


class _Panel(NamedTuple):
    """What is drawn of one part of a field. `values` has the shape (time, point)."""

    label: str
    values: Array


def _panel(name: str, values: Array) -> _Panel:
    """A vector or a tensor, with further axes in `values`, is drawn by its Euclidean norm."""
    if values.ndim > 2:
        name = f"|{name}|"
        values = np.linalg.norm(values.reshape(*values.shape[:2], -1), axis=2)
        if np.ptp(values) < _ROUNDING * values.max():  # The colours would show a pattern of rounding errors.
            values[:] = values.max()
    values[np.abs(values) < _ROUNDING * np.abs(values).max()] = 0
    return _Panel(name, values)


def _evenly_picked(times: Array, count: int) -> Array:
    return times[np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))]


def draw(
    path: Path | None,
    V: fem.FunctionSpace,
    field: Callable[[float], fem.Function],
    times: Array,
    style: Style,
    frame: charts.Frame,
) -> "Path | Figure | None":
    """A GIF runs through `times`. Any other picture shows the last of them, or in 1D a line for each.

    Matplotlib draws lines, and a plane that needs axes. VTK renders the rest. Each part of a mixed field gets
    a panel.
    """
    nodes = VtkNodes(V)  # It may refuse the space, so it comes before any folder is made.
    names = [part.name for part in parts(V)]
    comm = lasting(V.mesh.comm)
    dim = V.mesh.geometry.dim
    # Rank 0 alone may have been given axes, so its arguments decide what all ranks do.
    path, is_plain = comm.bcast((path, frame == charts.Frame()))
    suffix = "" if path is None else path.suffix.lower()
    is_animation = suffix == ".gif"
    is_plane = dim == V.mesh.topology.dim == 2 and not is_animation
    if path is not None:
        if suffix not in _SUFFIXES:
            raise ValueError(f"The path of a picture must end in {', '.join(_SUFFIXES)}, not {str(path)!r}.")
        on_root(comm, lambda: require_writable(path))
    with collective(comm):
        if dim > 1 and not is_plane and replace(frame, ax=None) != charts.Frame():
            raise ValueError(
                "Labels and scales need axes, which only lines and still pictures of a plane have."
            )
        if is_animation and frame.ax is not None:
            raise ValueError("An animation cannot be drawn into ax.")
        if len(names) > 1 and frame.ax is not None:
            raise ValueError(
                f"A mixed field needs a panel for each of {', '.join(names)}, so it cannot be drawn into ax. "
                "Leave ax out: with path=None you get the figure, whose axes are those panels."
            )
    if is_animation:
        times = _evenly_picked(times, _MOST_FRAMES)
    elif dim == 1:
        times = _evenly_picked(times, _MOST_LINES)
    else:
        times = times[-1:]
    grids = comm.gather(nodes.grid)
    fields = [comm.gather(nodes.values(field(t))) for t in times]

    def gathered() -> tuple[Grid, Array, list[_Panel], Style]:
        """On rank 0."""
        panels = []
        for name in names:
            values = [np.concatenate([own[name] for own in ranks]) for ranks in fields if ranks]
            panels.append(_panel(name, np.array(values)))
        return _joined(grids or []), times, panels, style

    if path is not None and (is_animation or (dim > 1 and is_plain and suffix in (".png", ".jpg"))):
        on_root(
            comm,
            lambda: _save(path, _line_images(*gathered(), frame) if dim == 1 else _vtk_images(*gathered())),
        )
        return path
    field_figure = _plane_figure if is_plane else _vtk_figure
    chart = _line_figure if dim == 1 else field_figure
    return charts.deliver(comm, path, lambda: chart(*gathered(), frame))


def _joined(grids: list[Grid]) -> Grid:
    starts = np.cumsum([0, *(len(grid.points) for grid in grids)])
    cells = np.vstack([grid.cells + start for grid, start in zip(grids, starts, strict=False)])
    largest = max(grids, key=lambda grid: len(grid.cells))
    return largest._replace(points=np.vstack([grid.points for grid in grids]), cells=cells)


def _save(path: Path, images: Iterable[Array]) -> None:
    from PIL import Image

    if frames := [Image.fromarray(np.asarray(image)[..., :3].copy()) for image in images]:
        animation: dict[str, Any] = {
            "save_all": True,
            "append_images": frames[1:],
            "duration": max(60, 3000 // len(frames)),
            "loop": 0,
        }
        kind = _PILLOW_FORMATS[path.suffix.lower()]
        picture = io.BytesIO()
        frames[0].save(picture, kind, **(animation if kind == "GIF" else {}))
        write_file(path, picture.getvalue())


def _column(frame: charts.Frame, panels: list[_Panel]) -> "tuple[Figure, list[Axes]]":
    """Axes for each panel, one above the other."""
    figure, column = frame.axes([1] * len(panels))
    if len(panels) > 1:
        figure.set_figheight(_PANEL_HEIGHT * len(panels))
    return figure, column


def _line_figure(
    grid: Grid, times: Array, panels: list[_Panel], style: Style, frame: charts.Frame, has_legend: bool = True
) -> "Figure":
    from matplotlib import colormaps

    # Cell by cell, since a field that jumps has two values at a node.
    x = grid.points[:, 0]
    centres = np.empty(len(grid.points))
    centres[grid.cells] = x[grid.cells].mean(axis=1, keepdims=True)
    figure, column = _column(frame, panels)
    order = np.lexsort((x, centres))
    colours = list(colormaps[style.cmap](np.linspace(0, 0.85, len(times))))
    if frame.ax is not None and len(times) == 1:
        # A lone line takes the next colour of the user's axes, to stand apart from those already there.
        colours = frame.colours(1)
    for axes, (label, values) in zip(column, panels, strict=True):
        entries = []
        for t, u, colour in zip(times, values, colours, strict=True):
            (line,) = axes.plot(x[order], u[order], color=colour, label=f"t = {t:.5g}")
            entries.append((line, f"t = {t:.5g}"))
        frame.label([axes, column[-1]], label, x, "x")
        if len(panels) > 1 and frame.ylabel is not None:  # The user's label is the same for all parts.
            axes.set_title(label, loc="left")
        if style.clim:
            axes.set_ylim(style.clim)
        if has_legend and axes is column[0]:
            frame.legend(axes, entries)
    return figure


def _line_images(
    grid: Grid, times: Array, panels: list[_Panel], style: Style, frame: charts.Frame
) -> Iterator[Array]:
    figure: Any = _line_figure(grid, times, panels, style, frame, has_legend=False)
    for axes in figure.axes:
        axes.set_ylim(axes.get_ylim())
    for shown, t in enumerate(times):
        for axes in figure.axes:
            for index, line in enumerate(axes.lines):
                line.set_visible(index == shown)
        figure.axes[0].set_title(f"t = {t:.5g}")
        figure.canvas.draw()
        yield np.array(figure.canvas.buffer_rgba())


def _plane_figure(
    grid: Grid, times: Array, panels: list[_Panel], style: Style, frame: charts.Frame
) -> "Figure":
    """A field with axes and a colour bar. It needs no OpenGL."""
    from matplotlib.collections import LineCollection
    from matplotlib.tri import Triangulation

    mesh = _mesh(grid)
    for label, values in panels:
        mesh.point_data[label] = values[-1]
    pieces = mesh.triangulate()
    figure, column = _column(frame, panels)
    x = pieces.points[:, 0]
    y = pieces.points[:, 1]
    triangles = Triangulation(x, y, pieces.cells.reshape(-1, 4)[:, 1:])
    for axes, (label, values) in zip(column, panels, strict=True):
        # As an image even in a PDF, which would otherwise hold every triangle.
        colours = axes.tripcolor(
            triangles, pieces[label], shading="gouraud", cmap=style.cmap, rasterized=True
        )
        colours.set_clim(style.clim or (values.min(), values.max()))
        if style.edges:
            lines = _edges(grid, mesh.get_cell(0))
            nodes = lines.lines.reshape(lines.n_cells, -1)[:, 1:]
            axes.add_collection(LineCollection(list(grid.points[nodes, :2]), colors="black", linewidths=0.3))
        frame.label([axes, column[-1]], "y", x, "x")
        axes.margins(0)
        axes.set_aspect("auto" if frame.xscale or frame.yscale else "equal")
        figure.colorbar(colours, cax=axes.inset_axes((1.03, 0, 0.04, 1))).ax.set_title(label)
    column[0].set_title(f"t = {times[-1]:.5g}")
    return figure


def _vtk_figure(
    grid: Grid, times: Array, panels: list[_Panel], style: Style, frame: charts.Frame
) -> "Figure":
    """VTK's pictures, in a figure."""
    figure, column = _column(frame, panels)
    for axes, panel in zip(column, panels, strict=True):
        (image,) = _vtk_panel_images(grid, times, panel, style)
        axes.imshow(image)
        axes.set_axis_off()
    return figure


def _vtk_images(grid: Grid, times: Array, panels: list[_Panel], style: Style) -> Iterator[Array]:
    """An image for each time, with the panels side by side."""
    images = [_vtk_panel_images(grid, times, panel, style) for panel in panels]
    return map(np.hstack, zip(*images, strict=True))


def _mesh(grid: Grid) -> Any:
    import pyvista

    cells = np.c_[np.full(len(grid.cells), grid.cells.shape[1]), grid.cells].ravel()
    points = grid.points
    if len(points) == grid.cells.size:  # Each cell has its own nodes, so the field may jump.
        nodes = points[grid.cells]
        points = np.empty_like(points)
        points[grid.cells] = nodes + _SHRINK * (nodes.mean(axis=1, keepdims=True) - nodes)
    return pyvista.UnstructuredGrid(cells, np.full(len(grid.cells), grid.cell_type, np.uint8), points)


def _vtk_panel_images(grid: Grid, times: Array, panel: _Panel, style: Style) -> Iterator[Array]:
    _require_opengl()
    import pyvista

    label, values = panel
    mesh = _mesh(grid)
    is_flat = not grid.points[:, 2].any()
    is_solid = mesh.get_cell(0).dimension == 3
    has_edges = style.edges and mesh.get_cell(0).dimension > 1
    corner = np.c_[mesh.center, mesh.bounds[1::2] + np.ptp(grid.points)]  # Axes: direction, low or high.
    kept = np.arange(len(grid.cells))
    if is_solid and has_edges:  # A plane would cut cells into shapes that the mesh does not have.
        is_cut = (grid.points[grid.cells].mean(axis=1) > corner[:, 0]).all(axis=1)
        kept = kept if is_cut.all() else kept[~is_cut]
    plotter = pyvista.Plotter(off_screen=True, window_size=(860, 700))
    bar: dict[str, Any] = {
        # VTK takes "|" for the border of a table's column, and does not print it.
        "title": f"magnitude\nof {label.strip('|')}" if "|" in label else label,
        "vertical": True,
        "position_x": 0.86,
        "position_y": 0.15,
        "height": 0.7,
        "fmt": "%.3g",
    }
    try:
        for t, u in zip(times, values, strict=True):
            mesh.point_data["u"] = u
            # A solid loses the corner that faces the camera, to show what happens inside.
            shown = mesh
            if is_solid and has_edges:
                shown = mesh.extract_cells(kept)
            elif is_solid:
                shown = mesh.clip_box(corner.ravel())
                if not shown.n_cells:  # Older versions of PyVista clip cells of a higher degree to nothing.
                    shown = mesh.triangulate().clip_box(corner.ravel())
            plotter.add_mesh(
                shown,
                name="u",
                scalars="u",
                cmap=style.cmap,
                clim=style.clim or (values.min(), values.max()),
                lighting=not is_flat,
                ambient=0 if is_flat else 0.25,
                line_width=4,
                scalar_bar_args=bar,
            )
            plotter.add_text(f"t = {t:.5g}", name="time", font_size=12)
            if t == times[0]:
                if is_flat:
                    plotter.view_xy()
                    plotter.camera.zoom(1.15)
                else:
                    plotter.view_isometric()
                plotter.camera.SetWindowCenter(0.12, 0)
                if has_edges:
                    lifted = grid.points + _EDGE_LIFT * (plotter.camera.position - grid.points)
                    lines = _edges(grid._replace(points=lifted, cells=grid.cells[kept]), mesh.get_cell(0))
                    plotter.add_mesh(lines, color="black", line_width=1, lighting=False, reset_camera=False)
            plotter.render()
            yield plotter.screenshot(return_img=True)
    finally:
        plotter.close()


def _edges(grid: Grid, sample: Any) -> Any:
    """The cells' edges as lines through their nodes. VTK would draw those of its own subdivision.

    `sample` is any one of these cells, as PyVista gives it.
    """
    import pyvista

    # VTK lists the two ends of an edge first, and then the nodes between them.
    local = np.array([[sample.point_ids.index(node) for node in edge.point_ids] for edge in sample.edges])
    in_line = np.c_[local[:, 0], local[:, 2:], local[:, 1]]
    nodes = grid.cells[:, in_line].reshape(-1, in_line.shape[1])  # Axes: edge, node along it.
    ends = np.sort(nodes[:, [0, -1]], axis=1)
    nodes = nodes[np.unique(ends[:, 0] * len(grid.points) + ends[:, 1], return_index=True)[1]]
    return pyvista.PolyData(grid.points, lines=np.c_[np.full(len(nodes), nodes.shape[1]), nodes].ravel())


def _require_opengl() -> None:
    """Tell VTK how to render without a display. Left alone it complains, or crashes if it finds no way."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or "VTK_DEFAULT_OPENGL_WINDOW" in os.environ:
        return
    for library, window in (("OSMesa", "OSOpenGL"), ("EGL_mesa", "EGL"), ("EGL_nvidia", "EGL")):
        if ctypes.util.find_library(library):
            os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = f"vtk{window}RenderWindow"
            return
    raise RuntimeError(
        "Drawing without a display needs OSMesa or EGL. On Debian: apt-get install libosmesa6."
    )
