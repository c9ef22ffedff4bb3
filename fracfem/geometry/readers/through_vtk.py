"""VTK's own formats, Exodus and OBJ: VTK parses them, and what it would pass over in silence is checked."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fracfem.checks import Array
from fracfem.geometry.cells import Indices, tabulate
from fracfem.geometry.readers import limits
from fracfem.geometry.readers.cell_data import grouped
from fracfem.geometry.readers.contents import (
    DEGREES,
    Block,
    Contents,
    highest_dim,
    name_of_code,
    reordered,
    require_known_nodes,
    rows_by_tag,
    unsupported,
)
from fracfem.geometry.readers.text import as_file, as_text, decode, without_byte_order_mark
from fracfem.geometry.readers.vtk_client import parse

# VTK's cell types. Polygons pass if they have the nodes of a first-order cell.
_SHAPES = {
    "point": (1, 2),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
}
# VTK's numbers of the types that need a treatment of their own.
_POLY_VERTEX = 2
_POLYLINE = 4
_STRIP = 6
_POLYGON = 7
_PIXEL = 8
_VOXEL = 11
_FIRST_LAGRANGE = 68
# The highest degree that is tried for a Lagrange cell, in the search for a lattice with its number of nodes.
_MAX_DEGREE = 10
# A node within this fraction of its cell's size is where a straight cell has it.
_STRAIGHT = 1e-6
# The type and the number of nodes of each link in a chain.
_CHAINS = {_POLYLINE: (3, 2), _STRIP: (5, 3)}
_POLYGON_SHAPES = {(_POLYGON, 3): "triangle", (_POLYGON, 4): "quadrilateral"}
_REFUSED = {
    "polygons of five or more sides": (_POLYGON,),
    "prisms": (13, 15, 16, 26, 31, 32, 73),
    "pyramids": (14, 27, 37, 74),
    "polyhedra": (41, 42),
}
# meshio writes names of types that VTK does not know.
_PLAIN_TYPES = {
    b"int8": b"char",
    b"int16": b"short",
    b"int32": b"int",
    b"uint8": b"unsigned_char",
    b"uint16": b"unsigned_short",
    b"uint32": b"unsigned_int",
}
_SIZED_TYPE = re.compile(rb" vtktype(%b)\b" % b"|".join(_PLAIN_TYPES))
_FIELDS = re.compile(rb"(?s)<(Point|Cell)Data\b[^>]*(?<!/)>.*?(?:</\1Data>|\Z)")
# Copies of a point that ranks computed from different cells differ by fewer units in the last place.
_ROUNDING = 64
_XML_KINDS = rb"P?(?:UnstructuredGrid|PolyData|StructuredGrid|RectilinearGrid|ImageData)"


def _blocks(grid: dict[str, Any]) -> Iterator[tuple[Block, dict[str, NDArray]]]:
    """The cells of each type, in the order of the file, with their data."""
    if "types" not in grid:
        return
    types = grid["types"].astype(np.int64)
    offsets = grid["offsets"].astype(np.int64)
    connectivity = grid["connectivity"].astype(np.int64)
    sizes = np.diff(offsets)
    if len(types) != len(sizes) or offsets[0] or sizes.min() < 0 or offsets[-1] != len(connectivity):
        raise ValueError("it is truncated or damaged: its cells, their types and their offsets do not agree.")
    for rows in sorted(rows_by_tag(256 * sizes + types).values(), key=lambda rows: rows[0]):
        code = int(types[rows[0]])
        size = int(sizes[rows[0]])
        if code == 0 or (code == _POLY_VERTEX and size != 1):
            continue
        nodes = connectivity[offsets[rows, None] + np.arange(size)]
        if code in _CHAINS:
            code, nodes, rows = _links(code, nodes, rows)
        shape = _POLYGON_SHAPES.get((code, size)) or name_of_code(code, _SHAPES)
        if shape is None:
            raise unsupported(name_of_code(code, _REFUSED) or f"cells of VTK type {code}")
        if (
            code >= _FIRST_LAGRANGE
            and size not in DEGREES[shape]
            and _are_straight(shape, grid["points"], nodes)
        ):
            nodes = nodes[:, : min(DEGREES[shape])]
        block = reordered(shape, nodes, perm_vtk)
        if code in (_PIXEL, _VOXEL):
            block.nodes = nodes  # These are in DOLFINx's order already.
        arrays = {name: values[rows] for name, values in grid["arrays"].items() if len(values) == len(types)}
        yield block, arrays


def _are_straight(shape: str, points: Array, nodes: Indices) -> bool:
    """Whether Lagrange cells owe their degree to a field alone, so that their vertices give their shape."""
    cell = basix.CellType[shape]
    even = basix.LatticeType.equispaced
    lattices = (basix.create_lattice(cell, degree, even, True) for degree in range(1, _MAX_DEGREE + 1))
    lattice = next((each for each in lattices if len(each) == nodes.shape[1]), None)
    if lattice is None or nodes.min() < 0 or nodes.max() >= len(points):
        return False
    # Heights along a skew direction can be sorted, so VTK's order of the nodes is not needed.
    heights = points @ np.sqrt([1, 2, 3])
    vertices = reordered(shape, nodes[:, : min(DEGREES[shape])], perm_vtk).nodes
    expected = (
        heights[vertices] @ tabulate(basix.create_element(basix.ElementFamily.P, cell, 1), lattice)[0].T
    )
    deviations = np.abs(np.sort(expected, axis=1) - np.sort(heights[nodes], axis=1)).max(axis=1)
    return bool((deviations <= _STRAIGHT * np.ptp(expected, axis=1)).all())


def _links(code: int, chains: Indices, rows: Indices) -> tuple[int, Indices, Indices]:
    """The type and the nodes of the cells in polylines or strips, and the row that each comes from."""
    link, width = _CHAINS[code]
    if chains.shape[1] < width:
        raise ValueError("it is damaged: a polyline or a strip has too few points.")
    nodes = np.lib.stride_tricks.sliding_window_view(chains, width, axis=1).reshape(-1, width)
    # A strip turns a corner by repeating a point.
    proper = (nodes != np.roll(nodes, 1, axis=1)).all(axis=1)
    return link, nodes[proper], np.repeat(rows, chains.shape[1] - width + 1)[proper]


def contents_by_vtk(kind: str, reader: str, path: Path, size: int | None = None) -> Contents:
    (grid,) = parse(kind, reader, path, size)
    return grouped(grid["points"], _blocks(grid))


def _without_nan(data: bytes) -> bytes:
    """Older VTK fails on NaN and infinity in the text of fields, whose values do not matter here."""
    return re.sub(rb"(?i)(?<=[\s>])[-+]?(?:nan|inf|infinity)(?=[\s<])", b"0", data)


def _check_counts(pattern: bytes, data: bytes) -> None:
    count = sum(map(int, re.findall(pattern, data)))
    limits.require(count, limits.ELEMENTS, "points and cells, by its own counts")


def read_xml(path: Path) -> Contents:
    """A file of one or more pieces, or one that lists the files of its pieces."""
    original = path.read_bytes()
    data = without_byte_order_mark(original)
    if not data.rstrip().endswith(b"</VTKFile>"):
        raise ValueError("it is truncated or not a VTK XML file: it does not end with </VTKFile>.")
    kind = re.search(rb"<VTKFile\s[^>]*\btype\s*=\s*[\"'](%b)[\"']" % _XML_KINDS, data)
    if not kind:
        raise ValueError("its <VTKFile> is not of a type that holds one mesh.")
    _check_counts(rb"NumberOf(?:Points|Cells|Polys|Lines)\s*=\s*[\"']\s*(\d{1,30})", data)
    pieces = re.findall(rb"<Piece\s[^>]*>", data)
    sources = re.findall(r"Source\s*=\s*\"([^\"&]*)\"", decode(b"".join(pieces)))
    size = len(data) + sum((path.parent / source).stat().st_size for source in sources)
    data = _FIELDS.sub(lambda fields: _without_nan(fields[0]), data)
    reader = f"vtkIOXML.vtkXML{kind[1].decode()}Reader"
    if sources or data == original:
        contents = contents_by_vtk("XML", reader, path, size)
    else:
        with as_file(re.sub(rb"(?i)\A(<\?xml[^>]*)utf-(?:16|32)\w*", rb"\1utf-8", data), path.suffix) as copy:
            contents = contents_by_vtk("XML", reader, copy)
    if len(pieces) > 1:
        _join_pieces(contents)
    return contents


def _join_pieces(contents: Contents) -> None:
    """Each piece has its own copy of the points where it meets another, perhaps rounded in another way."""
    if not np.isfinite(contents.points).all():
        raise ValueError("it has coordinates that are NaN or infinite.")
    points, rows = np.unique(contents.points, axis=0, return_inverse=True)
    rounding = _ROUNDING * np.spacing(np.abs(points).max(initial=0), dtype=np.float64)
    first, second = KDTree(points).query_pairs(rounding, output_type="ndarray").T
    lowest = np.arange(len(points))
    np.minimum.at(lowest, second, first)
    require_known_nodes(contents.blocks, rows.size)
    for block in contents.blocks:
        block.nodes = lowest[rows.ravel()[block.nodes]]
    contents.points = points


def read_legacy(path: Path) -> Contents:
    data = without_byte_order_mark(path.read_bytes())
    _check_counts(rb"\n(?:POINTS|CELLS|POLYGONS|LINES) +(\d{1,30})", data)
    if re.search(rb"\nCELL_DATA\s+\d+\s*\Z", data[-100:]):
        raise ValueError("it is truncated: it ends where its cell data should start.")
    if re.match(rb"(?:[^\r\n]*(?:\r\n?|\n)){2}\s*(?i:ascii)", data):
        # VTK takes the end of the file within a number for a failure.
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"
        if fields := re.search(rb"\n(?:POINT|CELL)_DATA", data):
            data = data[: fields.end()] + _without_nan(data[fields.end() :])
    data = _SIZED_TYPE.sub(lambda array: b" " + _PLAIN_TYPES[array[1]], data)
    with as_file(data, ".vtk") as copy:
        return contents_by_vtk(
            "a legacy file, which is truncated or damaged", "vtkIOLegacy.vtkDataSetReader", copy
        )


def read_exodus(path: Path) -> Contents:
    """Blocks and sets by name and by number. A number that a side set has too becomes "nodeset=number"."""
    _check_netcdf(path)
    grids = parse("Exodus", "vtkIOExodus.vtkExodusIIReader", path)
    contents = Contents(grids[-1]["points"] if grids else np.empty((0, 3)), [])
    of_sides = {grid["number"] for grid in grids if grid["role"] == "sideset"}
    blocks = [[block for block, _ in _blocks(grid)] for grid in grids]
    dim = highest_dim(block for own in blocks for block in own)
    for grid, own in zip(grids, blocks, strict=True):
        role = grid["role"]
        number = grid["number"]
        name = grid["name"]
        may_clash = role == "nodeset" or (role == "block" and any(block.dim < dim for block in own))
        names = [f"{role}={number}" if may_clash and number in of_sides else number]
        name = decode(name if isinstance(name, bytes) else name.encode())
        if not name.startswith("Unnamed "):
            names.append(name)
        contents.left_out |= dict.fromkeys(names, "it is empty")
        if role == "nodeset" and own:
            contents.node_sets |= dict.fromkeys(names, grid["connectivity"])
        elif own:
            for block in own:
                block.groups = dict.fromkeys(names, np.arange(len(block.nodes)))
            contents.blocks += own
    return contents


def _check_netcdf(path: Path) -> None:
    """The netCDF library reads zeros past the end of a classic file, where SciPy's reader fails."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) in (b"CDF\1", b"CDF\2"):
            file.seek(0)
            try:
                netcdf_file(file, mmap=False).close()
            except Exception as error:
                raise ValueError(
                    "it is truncated or damaged: it lacks data that its header lists."
                ) from error


def read_obj(path: Path) -> Contents:
    """The faces, with objects, groups and materials as regions."""
    text = as_text(path.read_bytes())
    text = re.sub(r"#.*", "", text).replace("\\\n", " ")
    # VTK would tear the surface apart wherever its normals or its texture jump.
    bare = re.sub(r"/\S*", "", "\n".join(re.findall(r"(?m)^[ \t]*([vf][ \t].*)", text)))
    with as_file(bare.encode() + b"\n", ".obj") as copy:
        (grid,) = parse("OBJ", "vtkIOGeometry.vtkOBJReader", copy)

    # VTK keeps no names. A statement holds for the faces up to the next one of its kind.
    members = defaultdict(list)
    current = {}
    count = 0
    parts = ["g", "", *re.split(r"(?m)^[ \t]*(g|o|usemtl)\b(.*)", text)]
    for keyword, rest, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        current[keyword] = rest.split() if keyword == "g" else [rest.strip()]
        start = count
        count += len(re.findall(r"(?m)^[ \t]*f[ \t]", body))
        for name in {name for names in current.values() for name in names if name}:
            members[name].append((start, count))
    if count != len(grid.get("types", [])):
        raise ValueError(f"it is truncated or damaged: not all of its {count} faces can be read.")
    total = sum(stop - start for runs in members.values() for start, stop in runs)
    limits.require(total, limits.members(count), "members")
    contents = Contents(grid["points"], [], left_out=dict.fromkeys(members, "it has no faces"))
    for block, arrays in _blocks(grid | {"arrays": {"face": np.arange(count)}}):
        for name, runs in members.items():
            bounds = np.searchsorted(arrays["face"], runs)
            block.groups[name] = np.concatenate([np.arange(start, stop) for start, stop in bounds])
        contents.blocks.append(block)
    return contents
