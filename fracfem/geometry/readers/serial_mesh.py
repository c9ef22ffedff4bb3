"""The whole mesh on one rank, checked so that nothing can fail once the ranks work together."""

from collections import defaultdict
from dataclasses import dataclass

import basix.ufl
import numpy as np
from scipy import sparse

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.domain import Name
from fracfem.geometry.readers import limits
from fracfem.geometry.readers.conformity import ConformitySearch
from fracfem.geometry.readers.contents import Block, Contents, distinct, highest_dim, require_known_nodes
from fracfem.geometry.readers.single_cell_type import cells_of_one_type, label_sets
from fracfem.geometry.symmetry import Symmetry


@dataclass(frozen=True)
class SerialMesh:
    """Regions are rows of `cells`. Boundaries are sides: `cell × facets of a cell + local facet`.

    An interior facet is listed from all of its cells, since a rank may hold only one of them.
    """

    shape: str
    degree: int
    points: Array
    cells: Indices
    cells_per_facet: int
    regions: dict[Name, Indices]
    boundaries: dict[Name, Indices]
    warnings: list[str]
    left_out: dict[Name, str]
    symmetry: Symmetry


def serial_mesh(contents: Contents, slits: bool) -> SerialMesh:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dim = highest_dim(blocks)
    if dim == 0:
        raise ValueError("it has no cells.")
    _check_size(contents)
    points = np.asarray(contents.points, dtype=np.float64)
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise ValueError(f"its points do not have the coordinates that cells of dimension {dim} need.")
    require_known_nodes(blocks, len(points))
    # The bound keeps squared areas finite. Unused points are free to hold anything.
    is_finite = (np.abs(points) < 1e70).all(axis=1)
    if not all(is_finite[block.nodes].all() for block in blocks):
        raise ValueError("it has coordinates that are NaN, infinite or beyond 1e70.")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    points, cells = cells_of_one_type(points, [block for block in blocks if block.dim == dim])
    _check_nodes(points, cells)

    sides = cells.sides
    labels, _ = label_sets(sides)
    cell_counts = np.bincount(labels)
    limits.require(int(cell_counts.max()), limits.CELLS_AT_FACET, "cells at one facet")
    used = np.zeros(len(points), bool)
    used[cells.nodes] = True
    x = _without_constant_axes(points[used], dim)
    if cell_counts.max() > 2 and x.shape[1] == dim:
        where = points[sides[cell_counts[labels].argmax()]].mean(axis=0)
        raise ValueError(f"it has overlapping cells: more than two share the facet at {_place(where)}.")
    # Straight simplices with two facets in common are one cell, unless one is half of a quadrilateral.
    if any(block.nodes.shape[1] > dim + 1 for block in blocks if block.dim == dim):
        _check_neighbours(points, cells, labels)

    boundaries, warnings = _tagged_sides(contents, sides, dim - 1)
    exterior = np.flatnonzero(cell_counts[labels] == 1)
    outer_vertices = sides[exterior]
    for name, members in contents.node_sets.items():
        if name not in boundaries:
            boundaries[name] = exterior[np.isin(outer_vertices, members).all(axis=1)]
    if not used.all():
        rows = np.cumsum(used) - 1
        cells.nodes = rows[cells.nodes]
        sides = rows[sides]
    warnings += conformity_warnings(ConformitySearch(x, cells, sides, labels), exterior, slits)
    regions = _nonempty(cells.groups)
    boundaries = _nonempty(boundaries)
    reasons = _reasons(contents, dim)
    return SerialMesh(
        cells.shape,
        cells.degree,
        x,
        cells.nodes,
        max(2, int(cell_counts.max())),
        regions,
        boundaries,
        contents.warnings + warnings,
        {name: reason for name, reason in reasons.items() if name not in regions and name not in boundaries},
        contents.symmetry,
    )


def _check_size(contents: Contents) -> None:
    count = sum(len(block.nodes) for block in contents.blocks)
    limits.require(count, limits.ELEMENTS, "elements")
    names = {name for block in contents.blocks for name in block.groups}
    limits.require(len(names) + len(contents.node_sets), limits.GROUPS, "groups")
    members = sum(len(rows) for block in contents.blocks for rows in block.groups.values())
    limits.require(members, limits.members(count + len(contents.points)), "members of groups")


def _place(point: Array) -> str:
    return "(" + ", ".join(f"{value:.7g}" for value in point) + ")"


def conformity_warnings(conformity: ConformitySearch, exterior: Indices, slits: bool) -> list[str]:
    if (fold := conformity.fold()) is not None:
        return [
            f"cells overlap near {_place(fold)}, where one is folded over or is not convex. "
            "What they cover there counts twice. Mesh that place again."
        ]
    overlap, touch = conformity.contact(exterior)
    join = "Join them in the mesher (in Gmsh, with BooleanFragments or Coherence)"
    if overlap is not None:
        return [
            f"cells overlap at {_place(overlap)}: two parts cover that place, and it counts twice. {join}."
        ]
    if touch is not None and not slits:
        return [
            f"cells touch at {_place(touch)} without sharing a facet, so nothing flows between them. "
            f"{join}, or pass slits=True if that is meant."
        ]
    return []


def _reasons(contents: Contents, dim: int) -> dict[Name, str]:
    """Why each name in the file would be no region or boundary."""
    reasons = dict(contents.left_out)
    for block in contents.blocks:
        if block.dim < dim - 1:
            names = (name for name, rows in block.groups.items() if len(rows))
            reasons |= dict.fromkeys(names, f"it is of dimension {block.dim}, in a mesh of dimension {dim}")
    return reasons | dict.fromkeys(contents.node_sets, "its nodes make up no facet of the outer boundary")


def _check_neighbours(points: Array, cells: Block, labels: Indices) -> None:
    """DOLFINx's dual graph corrupts the heap if two cells share more than one facet."""
    starts = np.arange(0, len(labels) + 1, len(labels) // len(cells.nodes))
    incidence = sparse.csr_array((np.ones(len(labels), np.int8), labels, starts))
    shared = incidence @ incidence.T
    # Each cell shares all of its facets with itself.
    if np.count_nonzero(shared.data > 1) > len(cells.nodes):
        where = points[cells.vertices[(shared > 1).sum(axis=1).argmax()]].mean(axis=0)
        raise ValueError(f"two cells near {_place(where)} share more than one facet. Mesh that place again.")


def _check_nodes(points: Array, cells: Block) -> None:
    """DOLFINx writes out of bounds unless each node belongs to one vertex, edge, face or cell."""
    if (collapsed := (np.diff(np.sort(cells.nodes, axis=1), axis=1) == 0).any(axis=1)).any():
        where = points[cells.nodes[collapsed][0]].mean(axis=0)
        raise ValueError(f"it has a degenerate cell, with the same node twice, at {_place(where)}.")
    if cells.degree == 1:
        return
    element = basix.ufl.element("Lagrange", cells.shape, cells.degree)
    expected = 0
    shared = True
    for entities, columns in zip(element.reference_topology, element.entity_dofs, strict=True):
        if columns[0]:
            labels, first = label_sets(cells.nodes[:, entities].reshape(-1, len(entities[0])))
            inner = np.sort(cells.nodes[:, columns].reshape(len(labels), -1), axis=1)
            shared &= np.array_equal(inner, inner[first][labels])
            expected += inner[first].size
    if not shared or expected != len(distinct(cells.nodes)):
        raise ValueError("it is not conforming: cells disagree about the nodes on their edges or faces.")


def _without_constant_axes(points: Array, dim: int) -> Array:
    """Drop z, and then y, if they are constant but for rounding."""
    extent = np.ptp(points, axis=0)
    rounding = 1e-12 * extent.max() + 4 * np.spacing(np.abs(points).max(axis=0))
    while points.shape[1] > dim and extent[points.shape[1] - 1] <= rounding[points.shape[1] - 1]:
        points = points[:, :-1]
    return points


def _tagged_sides(contents: Contents, sides: Indices, dim: int) -> tuple[dict[Name, Indices], list[str]]:
    """The sides in each group of facet elements, and a warning for each group with elements on no side."""
    elements = defaultdict(list)
    unmatched = set()
    for block in contents.blocks:
        for name, rows in block.groups.items():
            if block.dim == dim and len(rows):
                if block.vertices.shape[1] == sides.shape[1]:
                    elements[name].append(block.vertices[rows])
                else:
                    unmatched.add(name)
    boundaries: dict[Name, Indices] = {}
    if elements:
        tagged = np.concatenate([part for parts in elements.values() for part in parts])
        near = np.flatnonzero(np.isin(sides, tagged).all(axis=1))
        labels, _ = label_sets(np.concatenate([sides[near], tagged]))
        ends = np.cumsum([len(near), *(sum(map(len, parts)) for parts in elements.values())])
        side_labels, *group_labels = np.split(labels, ends[:-1])
        for name, wanted in zip(elements, group_labels, strict=True):
            boundaries[name] = near[np.isin(side_labels, wanted)]
            if not np.isin(wanted, side_labels).all():
                unmatched.add(name)
    if not unmatched:
        return boundaries, []
    names = ", ".join(sorted(map(repr, unmatched)))
    return boundaries, [f"elements of the boundaries {names} are not facets of any cell, and are left out."]


def _nonempty(groups: dict[Name, Indices]) -> dict[Name, Indices]:
    """Names, then numbers. An empty group is left out, so that using it is an error and not a no-op."""
    names = sorted(groups, key=lambda name: (isinstance(name, int), name))
    return {name: distinct(groups[name]) for name in names if len(groups[name])}
