"""From blocks of cells to one block of a type that DOLFINx has."""

from collections import defaultdict

import basix
import numpy as np

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.readers.contents import COMPLETE_NODE_COUNTS, Block

# The two ways to halve a quadrilateral, as nodes of second-order triangles.
_HALVES = np.array([[[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]])


def label_sets(rows: Indices) -> tuple[Indices, Indices]:
    """Give one label to rows with the same entries in any order. Also returns each label's first row."""
    labels = np.zeros(len(rows), np.int64)
    base = int(rows.max(initial=0)) + 1
    # Sorting one packed integer is many times faster than sorting rows.
    for column in np.sort(rows, axis=1).T:
        if (int(labels.max(initial=0)) + 1) * base >= 2**63:
            labels = np.unique(labels, return_inverse=True)[1]
        labels = labels * base + column
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    return labels, first


def cells_of_one_type(points: Array, blocks: list[Block]) -> tuple[Array, Block]:
    """Each cell once, all of one shape and degree, and the points with any that had to be added."""
    shapes = sorted({block.shape for block in blocks})
    degrees = sorted({block.degree for block in blocks})
    if len(shapes) > 1 and blocks[0].dim == 3:
        raise ValueError("it mixes tetrahedra and hexahedra. Mesh the volume with one of them.")
    if len(degrees) > 1:
        raise ValueError(f"it mixes cells of orders {degrees[0]} and {degrees[1]}.")
    if len(shapes) > 1 and degrees[0] > 2:
        raise ValueError("it mixes triangles and quadrilaterals of order 3. Use order 1 or 2.")
    kinds = defaultdict(list)
    for block in blocks:
        kinds[block.shape, block.nodes.shape[1]].append(block)
    if len(kinds) > len(shapes):
        raise ValueError("it mixes complete and incomplete second-order cells.")
    parts = []
    for kind, alike in kinds.items():
        block = _without_repeats(_joined(alike))
        if kind in COMPLETE_NODE_COUNTS:
            points, block = _completed(points, block)
        parts.append(_halved(points, block) if len(shapes) > 1 and block.shape != "triangle" else block)
    return points, _joined(parts)


def _joined(blocks: list[Block]) -> Block:
    groups = defaultdict(list)
    start = 0
    for block in blocks:
        for name, rows in block.groups.items():
            groups[name].append(start + rows)
        start += len(block.nodes)
    nodes = np.concatenate([block.nodes for block in blocks])
    return Block(blocks[0].shape, nodes, {name: np.concatenate(parts) for name, parts in groups.items()})


def _without_repeats(block: Block) -> Block:
    """Gmsh 2.2 lists a cell once for each group that it is in, and XDMF once more for its tag."""
    labels, first = label_sets(block.nodes)
    if len(first) == len(labels):
        return block
    kept = np.sort(first)
    new_rows = np.searchsorted(kept, first)[labels]
    return Block(
        block.shape, block.nodes[kept], {name: new_rows[rows] for name, rows in block.groups.items()}
    )


def _completed(points: Array, block: Block) -> tuple[Array, Block]:
    """Add the nodes inside faces and cells where the serendipity map puts them, which keeps the shape."""
    topology = basix.topology(basix.CellType[block.shape])
    vertex_count = len(topology[0])
    nodes = block.nodes
    for dim in range(2, block.dim + 1):
        corners = block.nodes[:, topology[dim]].reshape(-1, 2**dim)
        edges = [
            [vertex_count + index for index, edge in enumerate(topology[1]) if set(edge) <= set(entity)]
            for entity in topology[dim]
        ]
        midpoints = block.nodes[:, edges].reshape(len(corners), -1)
        labels, first = label_sets(corners)
        centres = dim * points[midpoints[first]].mean(axis=1)
        centres -= (dim - 1) * points[corners[first]].mean(axis=1)
        nodes = np.hstack([nodes, len(points) + labels.reshape(len(nodes), -1)])
        points = np.vstack([points, centres])
    return points, Block(block.shape, nodes, block.groups)


def _halved(points: Array, block: Block) -> Block:
    """Cut each quadrilateral along the diagonal that stays inside it, and gives the more even halves."""
    corners = points[block.vertices[:, _HALVES[..., :3]]]
    normals = np.cross(corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :])
    diagonal = (normals[:, :, 0] * normals[:, :, 1]).sum(axis=-1).argmax(axis=1)
    columns = _HALVES[diagonal, :, : 3 * block.degree]
    nodes = np.take_along_axis(block.nodes[:, None], columns, axis=2).reshape(-1, 3 * block.degree)
    groups = {name: np.concatenate([2 * rows, 2 * rows + 1]) for name, rows in block.groups.items()}
    return Block("triangle", nodes, groups)
