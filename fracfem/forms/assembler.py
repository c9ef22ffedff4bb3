"""The user's forms as vectors, and as matrices that all share one sparsity pattern."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh

from fracfem.algebra.matrix import Matrix
from fracfem.assembly.literals import with_numbers_as_data
from fracfem.assembly.matrices import assemble_into
from fracfem.assembly.vectors import assemble, owned_size, update_ghosts
from fracfem.checks import Array
from fracfem.model.form_problem import Forms
from fracfem.parallel import collective, lasting, reduce


def compiled(name: str, form: ufl.Form) -> fem.Form:
    """`name` is the argument that the form was given as."""
    update_ghosts(form)
    if _joins_cells(form):
        _require_ghost_cells(name, form.arguments()[0].ufl_function_space().mesh)
    return fem.form(with_numbers_as_data(form, form.arguments()[0].ufl_function_space().mesh))


def _joins_cells(form: ufl.Form) -> bool:
    return bool(form.integrals_by_type("interior_facet"))


def _require_ghost_cells(name: str, mesh: Mesh) -> None:
    topology = mesh.topology
    topology.create_entities(topology.dim - 1)
    ghosts = [topology.index_map(dim).num_ghosts for dim in (topology.dim - 1, topology.dim)]
    shared_facets, ghost_cells = reduce(mesh.comm, ghosts)
    if shared_facets and not ghost_cells:
        raise ValueError(
            f"{name} has an integral over interior facets, which on several ranks needs ghost cells. Make "
            "the mesh with ghost_mode=GhostMode.shared_facet."
        )


def jacobian_of(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """The zero keeps it from vanishing when the form does not depend on u."""
    trial = ufl.TrialFunction(u.function_space)
    zero = fem.Constant(u.function_space.mesh, 0.0)
    return ufl.derivative(form, u, trial) + zero * ufl.inner(trial, form.arguments()[0]) * ufl.dx


def vector_of(name: str, form: ufl.Form) -> Array:
    """On this rank's own dofs."""
    linear = compiled(name, form)
    vector = assemble(linear)
    with collective(linear.mesh.comm):
        require_finite(name, vector)
    return vector


def require_finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} gives NaN or infinity.")


def leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """The parts of a mixed space, at any depth. A vector or a tensor is one part."""
    if not V.ufl_element().is_mixed:
        yield V
        return
    for index in range(V.num_sub_spaces):
        yield from leaves(V.sub(index))


def part_masks(V: fem.FunctionSpace) -> Array:
    """1 where a dof belongs to a part, by (part, own dof)."""
    dofs = np.arange(owned_size(V))
    if not V.ufl_element().is_mixed:
        return np.ones((1, len(dofs)))
    return np.array([np.isin(dofs, part.dofmap.list) for part in leaves(V)], dtype=float)


class MatrixAssembler:
    """For the bilinear forms of one problem. `gram` is the matrix of the plain L² product."""

    def __init__(self, forms: Forms) -> None:
        V = forms.space
        bilinear = [("mass", form) for form in forms.masses]
        bilinear += [("stiffness", piece.value) for piece in forms.stiffness]
        if forms.reaction is not None:
            bilinear.append(("reaction", jacobian_of(forms.reaction, forms.unknown)))
        product = fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
        # The L² product couples all dofs of a cell. Only an integral over interior facets couples more.
        wider = [compiled(name, form) for name, form in bilinear if _joins_cells(form)]
        self.joins_cells = bool(wider)
        pattern = fem.create_sparsity_pattern(product)
        for form in wider:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        # Only this call takes a communicator. Python never frees its result, so a copy takes its place.
        original = cpp.la.petsc.create_matrix(lasting(V.mesh.comm), pattern, None)
        del pattern
        for form in (product, *wider):
            petsc.assemble_matrix(original, form)
        original.assemble()
        self.gram = Matrix(original.duplicate(copy=True))
        original.destroy()
        if wider:
            assemble_into(self.gram, product)

    def __call__(self, name: str, form: ufl.Form) -> Matrix:
        matrix = assemble_into(self.gram.blank(), compiled(name, form))
        require_finite(name, np.array(matrix.mat.norm()))
        return matrix
