"""Distances of vector, mixed and other fields, from those of their components as scalar Lagrange fields."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from fracfem.checks import Array
from fracfem.geometry.domain import Domain
from fracfem.results.nodal import NodalValues
from fracfem.verification.norms import DistanceToReference, SpaceNorm, distance_from_function
from fracfem.verification.other_mesh import distance_across_meshes


class _Components:
    """Gives one field of `space` for each component of a field of V."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._nodal_values = NodalValues(V)
        self.space = self._nodal_values.space
        self._fields = [fem.Function(self.space) for _ in range(math.prod(V.value_shape))]

    def __len__(self) -> int:
        return len(self._fields)

    def __call__(self, u: fem.Function) -> list[fem.Function]:
        parts = [
            part.reshape(len(part), math.prod(part.shape[1:])) for part in self._nodal_values(u).values()
        ]
        for field, values in zip(self._fields, np.hstack(parts).T, strict=True):
            field.x.array[:] = values
            field.x.scatter_forward()
        return self._fields


def components_from_function(
    exact: Callable, V: fem.FunctionSpace, domain: Domain, norm: SpaceNorm
) -> DistanceToReference:
    """`exact(x, t)` gives a row for each component, as a function that DOLFINx interpolates does."""
    components = _Components(V)

    def component(index: int, x: Array, t: float) -> Array:
        rows = exact(x, t) if V.value_shape else [exact(x, t)]
        if not isinstance(rows, list | tuple | np.ndarray) or len(rows) != len(components):
            raise ValueError(f"reference must give a row for each of the {len(components)} components of u.")
        return rows[index]

    distances = [
        distance_from_function(partial(component, index), components.space, domain, norm)
        for index in range(len(components))
    ]
    return partial(_combined, components, distances, norm)


def components_across_meshes(
    reference: Callable[[float], fem.Function],
    reference_domain: Domain,
    V: fem.FunctionSpace,
    domain: Domain,
    norm: SpaceNorm,
) -> DistanceToReference:
    components = _Components(V)
    of_reference = _Components(reference(0).function_space)
    if len(of_reference) != len(components):
        raise ValueError(f"The reference has {len(of_reference)} components, and u has {len(components)}.")

    def component(index: int, t: float) -> fem.Function:
        return of_reference(reference(t))[index]

    distances = [
        distance_across_meshes(partial(component, index), reference_domain, components.space, domain, norm)
        for index in range(len(components))
    ]
    return partial(_combined, components, distances, norm)


def _combined(
    components: _Components,
    distances: Sequence[DistanceToReference],
    norm: SpaceNorm,
    u: fem.Function,
    t: float,
) -> tuple[float, float]:
    pairs = [distance(field, t) for distance, field in zip(distances, components(u), strict=True)]
    error, size = np.max(pairs, axis=0) if norm.name == "Linf" else np.linalg.norm(pairs, axis=0)
    return float(error), float(size)
