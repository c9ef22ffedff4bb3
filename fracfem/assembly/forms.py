"""Integrals over the whole body as DOLFINx forms, each kind of which is compiled once in a process.

`fem.form` builds, hashes and looks up its UFL at every call, which on a small mesh costs more than solving.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from fracfem.assembly.supports import Support
from fracfem.geometry.symmetry import Symmetry, swept
from fracfem.parallel import lasting

type Integrand = Callable[..., Any]

# For each kind of form: its kernel, and the placeholders in it for the operands.
_COMPILED: dict[tuple, tuple[Any, list[Any]]] = {}


def product(*factors: Any) -> Any:
    return math.prod(factors[1:], start=factors[0])


def weighted(integrand: Any, mesh: Any, symmetry: Symmetry) -> Any:
    """The integrand times 2πr or 4πr², if the mesh stands for a body of revolution."""
    return integrand if symmetry is None else swept(symmetry, ufl.SpatialCoordinate(mesh)[0]) * integrand


def integral(
    integrand: Integrand,
    operands: Sequence[Any],
    spaces: Sequence[fem.FunctionSpace],
    support: Support,
    weights: Sequence[Any] = (),
    degree: int | None = None,
) -> fem.Form:
    """The form `∫ Π weights · integrand(*operands, u, v)` over the body that a support stands for.

    `spaces` holds that of the test function v, then that of the trial function u. Either may be absent, and
    so may a weight. `integrand` is part of the key to the kernel, so it must be a function of a module.
    `degree` is that of the quadrature rule, which is otherwise exact.
    """
    mesh = support.domain.mesh
    symmetry = support.domain.symmetry
    is_cell = support.local_facets is None
    given = [*operands, *(weight for weight in weights if weight is not None)]
    count = len(operands)

    def build(domain: Any, spaces: Sequence[Any], given: Sequence[Any], data: Any = None) -> ufl.Form:
        arguments = [ufl.Argument(V, number) for number, V in enumerate(spaces)][::-1]
        value = product(*given[count:], integrand(*given[:count], *arguments))
        measure = ufl.Measure("dx" if is_cell else "ds", domain, subdomain_id=1, subdomain_data=data)
        return weighted(value, domain, symmetry) * (measure if degree is None else measure(degree=degree))

    entities = [(1, support.entities())]
    if not all(isinstance(each, fem.Constant | fem.Function) for each in given):
        return fem.form(build(mesh, spaces, given, entities))

    geometry = mesh.ufl_domain().ufl_coordinate_element()
    elements = [V.ufl_element() for V in spaces]
    kinds = [each.ufl_shape if isinstance(each, fem.Constant) else each.ufl_element() for each in given]
    # Compiling is collective, so the ranks of a communicator must agree on what is known already.
    comm = lasting(mesh.comm)
    key = (id(comm), integrand, count, is_cell, symmetry, degree, geometry, tuple(elements), tuple(kinds))
    if key not in _COMPILED:
        # A kernel is kept for good, so it is built on a mesh without data.
        abstract_mesh = ufl.Mesh(geometry)
        placeholders = [
            ufl.Constant(abstract_mesh, kind)
            if isinstance(kind, tuple)
            else ufl.Coefficient(ufl.FunctionSpace(abstract_mesh, kind))
            for kind in kinds
        ]
        form = build(
            abstract_mesh, [ufl.FunctionSpace(abstract_mesh, element) for element in elements], placeholders
        )
        _COMPILED[key] = fem.compile_form(comm, form), placeholders
    kernel, placeholders = _COMPILED[key]
    values = dict(zip(placeholders, given, strict=True))
    kind = fem.IntegralType.cell if is_cell else fem.IntegralType.exterior_facet
    return fem.create_form(kernel, list(spaces), mesh, {kind: entities}, values, values)
