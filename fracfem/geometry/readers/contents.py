"""What a mesh file holds, in the same terms for every format."""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.domain import Name
from fracfem.geometry.readers import limits
from fracfem.geometry.symmetry import Symmetry

# The degree of a shape's geometry, by its number of nodes.
DEGREES = {
    "point": {1: 1},
    "interval": {2: 1, 3: 2, 4: 3},
    "triangle": {3: 1, 6: 2, 10: 3},
    "quadrilateral": {4: 1, 8: 2, 9: 2, 16: 3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 20: 2, 27: 2},
}
DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# Serendipity elements are the complete ones less the nodes inside faces and cells, which come last.
COMPLETE_NODE_COUNTS = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


@dataclass
class Block:
    """Elements of one kind: their nodes in DOLFINx's order, and the rows that belong to each group."""

    shape: str
    nodes: Indices
    groups: dict[Name, Indices] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]

    @property
    def degree(self) -> int:
        return DEGREES[self.shape][self.nodes.shape[1]]

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : min(DEGREES[self.shape])]

    @property
    def sides(self) -> Indices:
        """The vertices of each facet of each element, in the row `element × facets of one + local facet`."""
        facets = basix.topology(basix.CellType[self.shape])[-2]
        return self.nodes[:, facets].reshape(-1, len(facets[0]))

    def add_to_group(self, name: Name, rows: Indices) -> None:
        self.groups[name] = np.concatenate([self.groups.get(name, rows[:0]), rows])


@dataclass
class Contents:
    """Points, elements of any dimension, and named sets of points. Indices are rows of `points`.

    `warnings` holds the messages for the user. `left_out` says why a name in the file is no group.
    """

    points: Array
    blocks: list[Block]
    node_sets: dict[Name, Indices] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[Name, str] = field(default_factory=dict)
    symmetry: Symmetry = None

    def has_unused_points(self) -> bool:
        used = np.zeros(len(self.points), bool)
        for block in self.blocks:
            used[block.nodes[(block.nodes >= 0) & (block.nodes < len(used))]] = True
        return not used.all()


def highest_dim(blocks: Iterable[Block]) -> int:
    return max((block.dim for block in blocks), default=0)


def require_known_nodes(
    blocks: Iterable[Block], count: int, subject: str = "it is damaged: an element"
) -> None:
    if any(block.nodes.min(initial=0) < 0 or block.nodes.max(initial=-1) >= count for block in blocks):
        raise ValueError(f"{subject} refers to a node that it does not define.")


def name_of_code(code: int, codes_by_name: Mapping[str, Container[int]]) -> str | None:
    """The name under which a table lists a format's number for a type of element."""
    return next((name for name, codes in codes_by_name.items() if code in codes), None)


def unsupported(kind: str) -> ValueError:
    return ValueError(
        f"it has {kind}. The cells must be intervals, triangles, quadrilaterals or tetrahedra "
        "of order 1 to 3, or hexahedra of order 1 or 2."
    )


def reordered(shape: str, nodes: Indices, permutation: Callable[[CellType, int], Indices]) -> Block:
    """A block from nodes in a format's own order, given DOLFINx's permutation for that format."""
    count: int = nodes.shape[1]
    if count not in DEGREES[shape]:
        raise unsupported(f"elements of type {shape} with {count} nodes")
    if shape == "point":
        return Block(shape, nodes)
    complete = COMPLETE_NODE_COUNTS.get((shape, count), count)
    order = permutation(CellType[shape], complete)
    return Block(shape, nodes[:, np.asarray(order)[:count]])


def distinct(values: NDArray) -> NDArray:
    """`np.unique`, by sorting. Its own hash table takes a second for a million values, and scales worse."""
    ordered = np.sort(values, axis=None)
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


def rows_by_tag(tags: NDArray) -> dict[Any, Indices]:
    """The tags are integers or strings."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    limits.require(len(values), limits.GROUPS, "groups")
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))


class Numbering:
    """Finds the rows of nodes or elements from their numbers in a file, which may have gaps."""

    def __init__(self, kind: str, numbers: Indices) -> None:
        self._kind = kind
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        if (repeated := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise ValueError(f"it defines {kind} {repeated[0]} twice.")

    def __len__(self) -> int:
        return len(self._sorted)

    def rows(self, numbers: Indices) -> Indices:
        if not len(self) and numbers.size:
            raise ValueError(f"it refers to {self._kind} {numbers.flat[0]}, but defines no {self._kind}s.")
        if len(self) and int(self._sorted[-1]) - int(self._sorted[0]) == len(self) - 1:
            # Without gaps no search is needed, whose jumps through memory cost more on a larger mesh.
            places = numbers - self._sorted[0]
        else:
            places = np.searchsorted(self._sorted, numbers)
        places = places.clip(0, len(self) - 1)
        if (missing := numbers[self._sorted[places] != numbers]).size:
            raise ValueError(f"it refers to {self._kind} {missing[0]}, which it does not define.")
        return self._order[places]

    def rows_in_range(self, first: int, last: int, step: int) -> Indices:
        """The rows of those numbers of a range that exist. The range is never listed, so it may be huge."""
        start = np.searchsorted(self._sorted, first)
        stop = np.searchsorted(self._sorted, last, "right")
        return self._order[start:stop][(self._sorted[start:stop] - first) % step == 0]
