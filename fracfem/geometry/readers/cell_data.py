"""From arrays of cell data, as VTK and meshio give them, to groups."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.readers import limits
from fracfem.geometry.readers.contents import Block, Contents, distinct, rows_by_tag

_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "skfem:")
# scikit-fem stores a boundary as one bit for each facet of each cell, in this order.
_SKFEM_FACETS = {
    "interval": ("point", [[0], [1]]),
    "triangle": ("interval", [[0, 1], [1, 2], [0, 2]]),
    "quadrilateral": ("interval", [[0, 1], [1, 3], [3, 2], [0, 2]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
}

type _Arrays = dict[str, list[tuple[Block, NDArray]]]


def grouped(points: Array, parts: Iterable[tuple[Block, Mapping[str, NDArray]]]) -> Contents:
    """The contents of blocks, each with its arrays of one value for each element."""
    contents = Contents(points, [])
    numbers: dict[int, _Arrays] = defaultdict(lambda: defaultdict(list))
    strings: _Arrays = defaultdict(list)
    for block, arrays in parts:
        contents.blocks.append(block)
        for name, values in arrays.items():
            if values.dtype.kind not in "iubU" or values.size != len(block.nodes):
                contents.left_out[name] = "its cell data are not one integer or string a cell"
            elif values.dtype.kind == "U":
                strings[name].append((block, values.ravel()))
            elif name.startswith("skfem:s:"):
                block.groups[name.removeprefix("skfem:s:")] = np.flatnonzero(values)
            elif name.startswith("skfem:b:"):
                boundary = name.removeprefix("skfem:b:")
                if block.shape in _SKFEM_FACETS:
                    contents.blocks.append(_skfem_boundary(boundary, block, values.ravel().astype(np.int64)))
                else:
                    contents.left_out[boundary] = "scikit-fem's boundaries of hexahedra are not read"
            elif not name.startswith(_BOOKKEEPING):
                numbers[block.dim][name].append((block, values.ravel().astype(np.int64)))
    for alike in numbers.values():
        _add_numbers(_without_counters(alike, contents))
    _add_strings(_without_counters(strings, contents))
    return contents


def _skfem_boundary(name: str, cells: Block, bits: Indices) -> Block:
    shape, facets = _SKFEM_FACETS[cells.shape]
    nodes = np.concatenate([cells.nodes[bits >> bit & 1 == 1][:, facet] for bit, facet in enumerate(facets)])
    return Block(shape, nodes, {name: np.arange(len(nodes))})


def _without_counters(arrays: _Arrays, contents: Contents) -> _Arrays:
    """Leave out arrays that only number the cells. Among a few cells, each may well be a group of its own."""
    kept = {}
    for name, parts in arrays.items():
        values = np.concatenate([values for _, values in parts])
        count = len(distinct(values))
        is_counter = count == len(values) and count > 100
        if name not in _TAG_ARRAYS and (is_counter or count > limits.GROUPS):
            contents.left_out[name] = f"its {count} values seem to number the cells"
        else:
            kept[name] = parts
    return kept


def _add_numbers(arrays: _Arrays) -> None:
    """Values of the one array of tags become numbers, and those of any other array become "name=value"."""
    candidates = [name for name in _TAG_ARRAYS if name in arrays][:1] or list(arrays)
    for name, parts in arrays.items():
        lowest = 1 if name == "gmsh:physical" else 0
        for block, values in parts:
            for tag, rows in rows_by_tag(values).items():
                if tag >= lowest:
                    block.groups[tag if candidates == [name] else f"{name}={tag}"] = rows


def _add_strings(arrays: _Arrays) -> None:
    """Values of the only array of strings become names, and those of several become "name=value"."""
    for name, parts in arrays.items():
        for block, values in parts:
            for word, rows in rows_by_tag(values).items():
                if word:
                    block.groups[word if len(arrays) == 1 else f"{name}={word}"] = rows
