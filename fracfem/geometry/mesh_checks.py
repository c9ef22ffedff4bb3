"""Warnings of cells and groups that are probably not what the user meant. They come at the time of use."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.geometry.cells import Indices, first_place, outer_facets, owned_cells, subentities, sum_by_entity
from fracfem.geometry.domain import Domain, Name
from fracfem.geometry.groups import Groups
from fracfem.geometry.overlaps import conformity_warning
from fracfem.parallel import collective, reduce

# Unnamed cells within this many layers of the bulk of an unnamed part are its corners, and no gap.
_CORNER_LAYERS = 2
# A mesher's nodes match the decimals that the user wrote to this many digits of the largest coordinate.
_DIGITS = 10
# On a mesh with cells below this multiple of the last of those digits, the further ones are meant.
_CELLS_BEYOND_ROUNDING = 100

# A fit solves thousands of problems on one domain, so the result of each check is kept.
_RESULTS: WeakKeyDictionary[Domain, dict[tuple, Any]] = WeakKeyDictionary()


def check_cells(domain: Domain) -> None:
    if not domain.is_checked and (message := _cached(_cells_warning, domain, domain.moves)):
        diagnostics.warn(message)


def check_region(domain: Domain, name: Name) -> None:
    if message := _cached(_region_warning, domain, name):
        diagnostics.warn(message)


def check_boundary(domain: Domain, name: Name) -> None:
    if message := _cached(_boundary_warning, domain, name):
        diagnostics.warn(message)


def _cached[T](check: Callable[..., T], domain: Domain, *arguments: Any) -> T:
    results = _RESULTS.setdefault(domain, {})
    key = (check, *arguments)
    if key not in results:
        results[key] = check(domain, *arguments)
    return results[key]


def _cells_warning(domain: Domain, moves: int) -> str | None:
    """`moves` is only a key, so that the cells are searched again once they have moved."""
    fault = conformity_warning(domain.mesh, domain.slits)
    return f"In the domain's mesh, {fault}" if fault else None


def _empty_group_warning(groups: Groups, name: Name, entity: str) -> str:
    remedy = (
        f"Its marker must hold at every vertex of a {entity}, despite rounding: use np.isclose or a margin."
        if name in groups.markers
        else "Check its tags or indices."
    )
    return f"The {groups.kind} {name!r} has no {entity}s, so it counts for nothing. {remedy}"


def _region_warning(domain: Domain, name: Name) -> str | None:
    if domain.regions.is_empty(name):
        return _empty_group_warning(domain.regions, name, "cell")
    return _gap_warning(domain, name) or _marker_warning(
        domain, domain.regions, name, domain.mesh.topology.dim
    )


def _marker_warning(domain: Domain, groups: Groups, name: Name, dim: int) -> str | None:
    if name not in groups.markers:
        return None
    marker = f"The marker of the {groups.kind} {name!r}"
    if name in groups.marked_late:
        return (
            f"{marker} was tested where the nodes are now, and they have moved since the Domain was made. "
            "Move the nodes first, and then make the Domain."
        )
    if domain.has_moved():
        return None
    place = _place(domain.mesh, dim, _lost_to_rounding(domain.mesh, groups, name, dim))
    if place is None:
        return None
    return (
        f"{marker} misses nodes at its edge by rounding, and so leaves out what lies around x = {place}. "
        "Use np.isclose or a margin."
    )


def _lost_to_rounding(mesh: dmesh.Mesh, groups: Groups, name: Name, dim: int) -> Indices:
    """What a marker would take too if the nodes had round coordinates: 0.3, and not 0.30000000000000004.

    It counts only if the marker's edge follows the mesh. A lone node on a staircase does not matter.
    """
    marker = groups.markers[name]
    members = groups[name]
    largest = reduce(mesh.comm, np.abs(mesh.geometry.x).max(initial=0), MPI.MAX)
    decimals = _DIGITS - int(np.ceil(np.log10(largest)))

    def is_missed(x: Array) -> NDArray[np.bool_]:
        # These points are not the mesh's, and a table of the user's may end just short of them.
        with suppress(ValueError), np.errstate(all="ignore"):
            return marker(x.round(decimals)) & ~marker(x)
        return np.zeros(x.shape[1], dtype=bool)

    with collective(mesh.comm):
        misses = is_missed(mesh.geometry.x.T).any()
    if not reduce(mesh.comm, misses):
        return members[:0]
    sizes = mesh.h(mesh.topology.dim, owned_cells(mesh))
    if reduce(mesh.comm, sizes.min(initial=np.inf), MPI.MIN) < _CELLS_BEYOND_ROUNDING * 10.0**-decimals:
        return members[:0]
    edge_dim = max(dim - 1, 0)
    mesh.topology.create_entities(edge_dim)
    if not reduce(mesh.comm, len(dmesh.locate_entities(mesh, edge_dim, is_missed))):
        return members[:0]
    return np.setdiff1d(dmesh.locate_entities(mesh, dim, lambda x: marker(x) | is_missed(x)), members)


def _gap_warning(domain: Domain, name: Name) -> str | None:
    if (gap := _cached(_gap, domain)) is None:
        return None
    mesh = domain.mesh
    members = domain.regions[name]
    beside = members[_touching(subentities(mesh, mesh.topology.dim, 0)[members], gap.vertices)]
    if (place := _place(mesh, mesh.topology.dim, beside)) is None:
        return None
    return (
        f"The regions leave a gap: {gap.size} of the cells between them are in none, as beside {name!r} "
        f"near x = {place}. A marker takes only the cells at all of whose vertices it holds. Put mesh nodes "
        "on the interface, as interval(edges, n, regions=) does, or give the cells' indices. If the gap is "
        "meant, name it as a region too."
    )


class _Gap(NamedTuple):
    vertices: NDArray[np.bool_]
    size: int


def _gap(domain: Domain) -> _Gap | None:
    """The cells of no region that form a strip, one or two cells wide, between two regions."""
    mesh = domain.mesh
    labels = _labels(domain)
    unnamed = np.flatnonzero(labels == 0)
    if len(domain.regions) < 2 or not reduce(mesh.comm, len(unnamed)):
        return None
    corners = subentities(mesh, mesh.topology.dim, 0)[: len(labels)]
    named = np.flatnonzero(labels)
    of_unnamed = corners.take(unnamed, axis=0)
    of_named = corners.take(named, axis=0)
    touches_region = _touching(of_unnamed, _vertex_mask(mesh, of_named))
    border = of_unnamed[touches_region]
    named_border = named[_touching(of_named, _vertex_mask(mesh, border))]

    # The sums of 1, label and label² pass from the regions to their vertices, and on across one cell.
    # Where the labels that arrive have a variance, they come from more than one region.
    moments = _vertex_sums(mesh, corners[named_border], labels[named_border, None] ** np.arange(3.0))
    count, total, squares = _vertex_sums(mesh, border, moments[border].sum(axis=1)).T
    gap = border[_touching(border, count * squares > total**2)]
    if not reduce(mesh.comm, len(gap)):
        return None
    bulk = _vertex_mask(mesh, of_unnamed[~touches_region])
    for _ in range(_CORNER_LAYERS):
        bulk |= _vertex_mask(mesh, border[_touching(border, bulk)])
    gap = gap[~_touching(gap, bulk)]
    size = int(reduce(mesh.comm, len(gap)))
    return _Gap(_vertex_mask(mesh, gap), size) if size else None


def _labels(domain: Domain) -> Indices:
    """For each own cell, the number from 1 of its last region, or 0. A region of all cells does not count."""
    index_map = domain.mesh.topology.index_map(domain.mesh.topology.dim)
    labels = np.zeros(index_map.size_local, dtype=np.int32)
    for label, members in enumerate(domain.regions.values(), 1):
        own = members[: np.searchsorted(members, index_map.size_local)]
        if reduce(domain.comm, len(own)) < index_map.size_global:
            labels[own] = label
    return labels


def _boundary_warning(domain: Domain, name: Name) -> str | None:
    if domain.boundaries.is_empty(name):
        return _empty_group_warning(domain.boundaries, name, "facet")
    if name not in domain.boundaries.markers:
        return None
    mesh = domain.mesh
    dim = mesh.topology.dim - 1
    accidental = _accidental_facets(mesh, domain.boundaries[name])
    if (place := _place(mesh, dim, accidental)) is None:
        return _marker_warning(domain, domain.boundaries, name, dim)
    count = int(reduce(mesh.comm, len(accidental)))
    return (
        f"The marker of the boundary {name!r} holds at all vertices of {count} "
        f"facets that cut through the interior, as at x = {place}, and so takes them too. For exterior "
        "facets only, give the indices from dolfinx.mesh.locate_entities_boundary. If these are meant, give "
        "those from locate_entities."
    )


def _accidental_facets(mesh: dmesh.Mesh, members: Indices) -> Indices:
    """Interior facets that a marker seems to have taken by accident.

    A surface drawn through the interior encloses no cell, and leaves the boundary that it meets. A marker
    that cuts a corner, or has too wide a margin, does one or the other.
    """
    dim = mesh.topology.dim
    own = members[members < mesh.topology.index_map(dim - 1).size_local]
    is_outer = np.isin(own, outer_facets(mesh))
    inner = own[~is_outer]
    corners = subentities(mesh, dim - 1, 0)
    inner_count, outer_count = reduce(mesh.comm, [len(inner), int(is_outer.sum())])
    if inner_count == 0:
        return inner
    cells = subentities(mesh, dim, 0)[owned_cells(mesh)]
    enclosed = cells[_vertex_mask(mesh, corners[own])[cells].all(axis=1)]
    encloses = _vertex_mask(mesh, enclosed)[corners[inner]].all(axis=1)
    if outer_count:
        return inner[encloses | _vertex_mask(mesh, corners[own[is_outer]])[corners[inner]].all(axis=1)]
    # A solid block in the interior encloses cells throughout, and is meant to.
    return inner[encloses & (2 * reduce(mesh.comm, int(encloses.sum())) < inner_count)]


def _vertex_sums(mesh: dmesh.Mesh, corners: Indices, values: Array) -> Array:
    """For each vertex, the sum over all ranks of the rows of `values` whose entities hold it."""
    return np.column_stack([sum_by_entity(mesh, 0, corners, column[:, None]) for column in values.T])


def _vertex_mask(mesh: dmesh.Mesh, corners: Indices) -> NDArray[np.bool_]:
    """Whether any rank has each vertex among its `corners`."""
    return sum_by_entity(mesh, 0, corners.ravel(), 1.0) > 0


def _touching(corners: Indices, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each entity has a marked vertex."""
    return np.logical_or.reduce([marked.take(column) for column in corners.T])


def _place(mesh: dmesh.Mesh, dim: int, entities: Indices) -> str | None:
    """The midpoint of one of the entities that any rank has."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    midpoints = dmesh.compute_midpoints(mesh, dim, entities.astype(np.int32))
    return first_place(mesh, midpoints)
