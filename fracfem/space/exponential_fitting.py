"""Diffusion and advection together, as fluxes along the edges between nodes (theory, section 9).

An edge is any pair of nodes of a cell. Arrays of the shape (cell, i, j) hold a matrix for each cell.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.algebra.matrix import Matrix
from fracfem.algebra.profiling import logged
from fracfem.assembly.matrices import assemble_cell_matrices
from fracfem.assembly.vectors import Accumulator
from fracfem.checks import Array
from fracfem.parallel import reduce

# Below this x, `coth x − 1/x` loses more to cancellation than four terms of its series leave out.
_SERIES_BELOW = 0.05


class _Edges(NamedTuple):
    """By (cell, i, j), with zeros where i = j. The flow q goes from i to j. The others are symmetric."""

    conductance: Array
    flow: Array
    added_conductance: Array


class ExponentialFitting:
    """The matrix of `−∇·(a ∇u) + v·∇u`, from the Galerkin matrices of both terms on each cell.

    Its rows sum to 0, and its columns to what Galerkin's do, so both balance the mass alike.
    """

    def __init__(self, V: fem.FunctionSpace, pattern: Matrix) -> None:
        self._V = V
        self._dofs = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
        numbers = V.dofmap.index_map.local_to_global(self._dofs.ravel())
        self._global_dofs = numbers.reshape(self._dofs.shape).astype(PETSc.IntType)
        self._matrix = pattern.blank()
        self._starts, self._columns, _ = pattern.mat.getValuesCSR()

    @logged("Assembly")
    def matrix(self, diffusion: Array, advection: Array) -> Matrix:
        """Theory, eq. 9.3. The next call overwrites it."""
        conductance, flow, added = map(self._summed_over_cells, _edges(diffusion, advection))
        # With this much, no entry is positive unless that of the diffusion matrix is.
        least = np.abs(flow) / 2 + 2 * np.minimum(conductance, 0)
        entries = flow / 2 - np.maximum(conductance + added, least)
        self._matrix.mat.setValuesCSR(self._starts, self._columns, entries)
        self._matrix.mat.assemble()
        self._matrix.set_diagonal(-(self._matrix @ np.ones(len(self._starts) - 1)))
        return self._matrix

    def advection_rate(self, diffusion: Array, advection: Array, masses: Array) -> float:
        """A c with `|Im u*Ku|² ≤ c E u*Mu`, where E is the diffusive energy of u (theory, eq. 9.4)."""
        edges = _edges(diffusion, advection)
        identity = np.eye(diffusion.shape[1])
        mean = np.full_like(identity, 1 / len(identity))
        skew = (identity - mean) @ (edges.flow / 2) @ (identity + mean)
        gram = skew.swapaxes(1, 2) @ _potentials(edges.conductance + edges.added_conductance, skew)
        sums = Accumulator(self._V)
        sums.add(self._dofs, np.abs(gram).sum(axis=2))
        return float(reduce(self._V.mesh.comm, (sums.total() / masses).max(initial=0), MPI.MAX))

    def _summed_over_cells(self, values: Array) -> Array:
        """For each entry of this rank's rows."""
        return assemble_cell_matrices(self._matrix, self._global_dofs, values).mat.getValuesCSR()[2]


def _edges(diffusion: Array, advection: Array) -> _Edges:
    """Theory, eq. 9.1 and 9.2."""
    nodes = diffusion.shape[1]
    conductance = -diffusion * (1 - np.eye(nodes))
    inflows = advection.sum(axis=1)  # ∫ v·∇φ_j, which the edges must bring to node j.
    peclet = _potential_differences(conductance, inflows)
    # Conductances of both signs carry large flows that nearly cancel, and upwinding those would smear u.
    positive = np.maximum(conductance, 0)
    direct_flow = positive * _potential_differences(positive, inflows)
    # At a small Péclet number the rest returns, so that no flow is left on an edge whose cells' conductances
    # cancel. Beyond the size of the direct flow, as with strong anisotropy, it would only add to the error.
    circulation = conductance * peclet - direct_flow
    size = _norms(direct_flow)
    limiter = size / np.maximum(size, _norms(circulation)).clip(np.finfo(float).tiny)
    fading = np.exp(-(_norms(peclet) ** 2) / (nodes * (nodes - 1)))
    added = np.abs(direct_flow) / 2 * _langevin(np.abs(peclet) / 2)
    return _Edges(conductance, direct_flow + fading * limiter * circulation, added)


def _norms(matrices: Array) -> Array:
    return np.linalg.norm(matrices, axis=(1, 2), keepdims=True)


def _potential_differences(conductance: Array, inflows: Array) -> Array:
    """`ψ_j − ψ_i`, for the potential ψ that drives these inflows, which are given by (cell, node)."""
    potential = _potentials(conductance, inflows[..., None])
    return potential.swapaxes(1, 2) - potential


def _potentials(conductance: Array, inflows: Array) -> Array:
    """The ψ with `Σ_i conductance_ij (ψ_j − ψ_i) = inflows_j` and `ψ_0 = 0`, for each column of inflows."""
    laplacian = conductance.sum(axis=2, keepdims=True) * np.eye(conductance.shape[1]) - conductance
    potentials = np.zeros_like(inflows)
    potentials[:, 1:] = np.linalg.solve(laplacian[:, 1:, 1:], inflows[:, 1:])
    return potentials


def _langevin(x: Array) -> Array:
    """`coth x − 1/x`, for x ≥ 0."""
    small = np.minimum(x, _SERIES_BELOW)
    large = np.maximum(x, _SERIES_BELOW)
    series = small * np.polyval([-1 / 4725, 2 / 945, -1 / 45, 1 / 3], small**2)
    return np.where(x < _SERIES_BELOW, series, 1 / np.tanh(large) - 1 / large)
