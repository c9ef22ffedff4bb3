"""Medit's ASCII format. meshio fails on keywords that it does not know, and on files that Gmsh writes."""

import re
from pathlib import Path

import numpy as np
from dolfinx.cpp.io import perm_vtk

from fracfem.checks import Array
from fracfem.geometry.readers.contents import Block, Contents, reordered, rows_by_tag, unsupported
from fracfem.geometry.readers.text import decode, numbers_in, with_unix_lines, without_byte_order_mark

_ELEMENTS = {
    "edges": ("interval", 2),
    "triangles": ("triangle", 3),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrangles": ("quadrilateral", 4),
    "tetrahedra": ("tetrahedron", 4),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "edgesp2": ("interval", 3),
    "trianglesp2": ("triangle", 6),
    "tetrahedrap2": ("tetrahedron", 10),
}
_REFUSED = re.compile(r"prisms|pyramids|pentahedra|polygons|polyhedra|.*[pq]\d(ordering)?")
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w*)")


def read_medit(path: Path) -> Contents:
    text = with_unix_lines(decode(without_byte_order_mark(path.read_bytes())))
    if text.lstrip().startswith("MFEM"):
        raise ValueError("it is in MFEM's format, and not Medit's. Save it as VTK.")
    _, *parts = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', "", text))
    keywords = [word.lower() for word in parts[::2]]
    if not {"meshversionformatted", "dimension"} & set(keywords):
        raise ValueError("it has neither MeshVersionFormatted nor Dimension, so it is not a Medit file.")
    dim = 3
    points = None
    blocks = []
    for keyword, spelling, body in zip(keywords, parts[::2], parts[1::2], strict=True):
        if keyword == "end":
            break
        if keyword == "dimension":
            if body.strip() not in ("1", "2", "3"):
                raise ValueError("it is truncated or damaged: its Dimension is not 1, 2 or 3.")
            dim = int(body)
        elif keyword == "vertices":
            if points is not None:
                raise ValueError("it is damaged: it lists Vertices twice.")
            points = _table(spelling, body, dim + 1)[:, :dim]
        elif keyword in _ELEMENTS:
            blocks.append(_block(spelling, body))
        elif _REFUSED.fullmatch(keyword) and body.strip() != "0":
            raise unsupported(keyword if keyword.isalpha() else spelling)
    if points is None:
        raise ValueError("it has no Vertices.")
    contents = Contents(points, blocks)
    # End is optional, and without it a cut between two sections leaves a valid file.
    if "end" not in keywords:
        if not parts[-1].strip():
            raise ValueError(f"it is truncated: nothing follows {parts[-2]!r}.")
        if contents.has_unused_points():
            contents.doubts.append("it may be truncated: it has no End, and some vertices are in no element.")
    return contents


def _table(keyword: str, body: str, width: int) -> Array:
    """The rows under a keyword, which its count announces."""
    try:
        values = numbers_in(body.replace("D", "e").replace("d", "e"))  # Fortran writes 1.0D+00.
    except ValueError:
        raise ValueError(f"it is damaged: {keyword} holds something that is not a number.") from None
    if not len(values):
        raise ValueError(f"it is truncated or damaged: {keyword} has no count.")
    if values[0] * width != len(values) - 1 or values[0] % 1:
        fault = "truncated or damaged" if values[0] * width >= len(values) else "damaged"
        raise ValueError(
            f"it is {fault}: {keyword} announces {values[0]:.0f} rows of {width} numbers, "
            f"but holds {len(values) - 1} numbers."
        )
    return values[1:].reshape(-1, width)


def _block(keyword: str, body: str) -> Block:
    shape, node_count = _ELEMENTS[keyword.lower()]
    table = _table(keyword, body, node_count + 1)
    if not ((np.abs(table) < 2**53) & (table == table.round())).all():
        raise ValueError(f"it is damaged: {keyword} holds a fraction where a whole number belongs.")
    rows = table.astype(np.int64)
    block = reordered(shape, rows[:, :-1] - 1, perm_vtk)
    block.groups = {tag: members for tag, members in rows_by_tag(rows[:, -1]).items() if tag >= 0}
    return block
