"""The user's Dirichlet conditions: which dofs they fix, and to what values."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from fracfem.assembly.vectors import owned_size
from fracfem.checks import Array
from fracfem.forms.assembler import require_finite
from fracfem.laplace.time_factor import TimeFactor
from fracfem.model.data import Piece
from fracfem.parallel import collective, lasting, reduce
from fracfem.semidiscrete.forcing import Forcing


def dirichlet_values(V: fem.FunctionSpace, bcs: Sequence[Piece]) -> tuple[NDArray[np.bool_], Forcing]:
    """Which of this rank's own dofs are fixed, and their values, which are 0 at all others.

    Where two conditions overlap, the later one holds, as in DOLFINx. But two on the very same dofs with
    different time factors add, since the earlier one would otherwise mean nothing.
    """
    comm = lasting(V.mesh.comm)
    fixed = np.zeros(owned_size(V), dtype=bool)
    terms: list[tuple[TimeFactor | None, NDArray[np.bool_], Array]] = []
    for piece in bcs:
        dofs, values = _read(V, piece.value)
        for factor, earlier_dofs, earlier_values in terms:
            has_same_dofs = reduce(comm, np.array_equal(dofs, earlier_dofs), MPI.MIN)
            if _function(factor) is _function(piece.factor) or not has_same_dofs:
                earlier_values[dofs] = 0
        terms.append((piece.factor, dofs, values))
        fixed |= dofs
    return fixed, Forcing.of(comm, len(fixed), [(factor, values) for factor, _, values in terms])


def _function(factor: TimeFactor | None) -> Callable[[float], float] | None:
    return factor.function if factor else None


def _read(V: fem.FunctionSpace, bc: fem.DirichletBC) -> tuple[NDArray[np.bool_], Array]:
    """A dof that the user has found only as a ghost is fixed by its owner too."""
    counts, values = (la.vector(V.dofmap.index_map, V.dofmap.index_map_bs) for _ in range(2))
    if not hasattr(bc.g, "value"):
        bc.g.x.scatter_forward()
    counts.array[bc.dof_indices()[0]] = 1
    bc.set(values.array)
    size = owned_size(V)
    is_own = counts.array[:size] > 0
    own_values = values.array[:size].copy()
    for vector in (counts, values):
        vector.scatter_reverse(la.InsertMode.add)
    means = values.array[:size] / np.maximum(counts.array[:size], 1)
    with collective(V.mesh.comm):
        require_finite("A condition in bcs", means)
    return counts.array[:size] > 0, np.where(is_own, own_values, means)
