"""A warning, at no solve, that rough data have not yet diffused across a cell (theory, eq. 7.6)."""

from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from fracfem import diagnostics
from fracfem.adaptivity.cellwise import by_cell, probed_rate, rates
from fracfem.assembly.fields import Sampler, multiplicity
from fracfem.assembly.loads import Load
from fracfem.assembly.supports import Support
from fracfem.assembly.vectors import Accumulator
from fracfem.checks import Array
from fracfem.diagnostics import Topic
from fracfem.geometry.domain import Name
from fracfem.parallel import collective, reduce
from fracfem.space.system import System

TOO_COARSE = "The mesh is too coarse"

# Data that have diffused over less than this fraction of a cell put fluxes and peaks off by 10% or more.
_LEAST_LENGTH = 0.25
# A step counts as a jump from this fraction of the range of the data. A smaller one does little harm.
_LEAST_JUMP = 0.2
# A range below this fraction of the size of the data is rounding, and holds no jump.
_ROUNDING = 1e-9
# Data are sampled at these fractions of the way from a cell's centre to each vertex, just inside the cell.
_ALONG = np.array([0, 0.25, 0.5, 0.75, 1 - 1e-9])
# They jump if one of those steps makes this fraction of the change. For a parabola it makes at most 44%.
_MOST_OF_CHANGE = 0.8
# Boundary values are read this early, as a fraction of the time. One that rises from 0 is then no jump.
_JUST_AFTER_START = 1e-12


def warn_if_unresolved(system: System, times: Array) -> None:
    """It warns if most of one kind of rough data lies in cells that are too large at the first time.

    So a mesh that is graded towards the wall of interest, and coarse at the far one, stays quiet.
    """
    if times.max() == 0 or system.data.nonlinear_diffusivity:  # K leaves such a diffusivity out.
        return
    t = float(times[times > 0].min())
    length = _diffusion_length(system, t, 0.0)
    if reduce(system.comm, length.min(initial=np.inf), MPI.MIN) >= _LEAST_LENGTH:
        return
    length = np.maximum(length, _diffusion_length(system, t, t))
    for what, amounts, lengths in _rough_data(system, t, length):
        is_coarse = (lengths < _LEAST_LENGTH) & (amounts > 0)
        weighted = (amounts * lengths)[is_coarse].sum()
        coarse, total, weighted = reduce(system.comm, [amounts[is_coarse].sum(), amounts.sum(), weighted])
        if coarse > total / 2:
            diagnostics.warn(
                f"{TOO_COARSE} for t = {t:g}: by then {what} has diffused over only {weighted / coarse:.2g} "
                "of a cell, so values and fluxes near it may be off by 10% or far more. Give space_tol, "
                "refine the mesh there, or ask Solution.space_error().",
                topic=Topic.COARSE_MESH,
            )
            return


def _diffusion_length(system: System, t: float, read_at: float) -> Array:
    """The diffusion length over the spacing of the nodes, at each dof, for the K of one time."""
    dim = system.V.mesh.topology.dim
    fraction = system.consistent_fraction
    on_regular_mesh = 2 * dim / (1 - fraction * dim / (dim + 2))  # h² K_ii / M_ii, for linear elements.
    return np.sqrt(np.maximum(rates(system, read_at), 0) / (on_regular_mesh * probed_rate(system, t)))


def _rough_data(system: System, t: float, length: Array) -> list[tuple[str, Array, Array]]:
    """For each kind: its name, how much of it lies at each dof or cell, and the diffusion length there."""
    data = system.data
    cells = Support.of_cells(system.domain)
    kinds = []
    with collective(system.comm):
        sources = [
            piece for piece in data.source if piece.is_measure and (not piece.factor or piece.factor(t))
        ]
    for pieces in ([piece for piece in data.initial if piece.is_measure], sources):
        if pieces:
            moments = Load(system.V, [replace(piece, factor=None) for piece in pieces], cells)()
            kinds.append((f"the measure in {pieces[0].argument}", np.abs(moments), length))
    initial = _InitialSamples(system)
    in_cells = by_cell(system, length).mean(axis=1)
    at_walls = initial.differs_from_walls(system.boundary.fixed, t)
    kinds.append(("the step from initial to the Dirichlet value", at_walls * 1.0, in_cells))
    kinds.append(("the jump in initial", initial.jumps() * 1.0, in_cells))
    return kinds


def wall_jumps(system: System, name: Name | None) -> NDArray[np.bool_]:
    """The cells in which the initial data differ from the Dirichlet values on a boundary."""
    on_it = multiplicity(system.V, Support.of_facets(system.domain, None if name is None else [name])) > 0
    return _InitialSamples(system).differs_from_walls(system.boundary.fixed & on_it, 0.0)


class _InitialSamples:
    """The functions among the initial data, over the partition, by (cell, vertex, point on the way to it)."""

    def __init__(self, system: System) -> None:
        self._system = system
        cells = Support.of_cells(system.domain)
        vertices = basix.geometry(system.V.mesh.basix_cell())
        points = vertices.mean(axis=0) + _ALONG[:, None] * (vertices - vertices.mean(axis=0))[:, None]
        pieces = [piece for piece in system.data.initial if not piece.is_measure]
        values = Sampler(pieces, cells, points.reshape(-1, vertices.shape[1]))()
        self._values = (values / system.medium.k_on(cells.cells)[:, None]).reshape(-1, *points.shape[:2])
        self._at_vertices = self._values[..., -1]

    def _least_jump(self, *others: Array) -> float:
        arrays = (self._values, *others)
        ends = [[-each.min(initial=np.inf), each.max(initial=-np.inf)] for each in arrays]
        below, above = reduce(self._system.comm, np.max(ends, axis=0), MPI.MAX)
        return float(max(_LEAST_JUMP * (above + below), _ROUNDING * max(abs(above), abs(below))))

    def differs_from_walls(self, is_wall: NDArray[np.bool_], t: float) -> NDArray[np.bool_]:
        system = self._system
        count = self._values.shape[1]
        on_wall = by_cell(system, is_wall.astype(np.float64))[:, :count] > 0
        first, later = (
            by_cell(system, system.boundary.values.at(s))[:, :count] for s in (_JUST_AFTER_START * t, t)
        )
        least = self._least_jump(first[on_wall], later[on_wall])
        return (on_wall & (np.abs(first - self._at_vertices) > least)).any(axis=1)

    def jumps(self) -> NDArray[np.bool_]:
        """Inside each cell, or at one of its vertices."""
        least = self._least_jump()
        steps = np.abs(np.diff(self._values, axis=2))
        inside = steps.max(axis=2) > np.maximum(least, _MOST_OF_CHANGE * steps.sum(axis=2))
        V = self._system.V
        dofs = V.dofmap.list[: len(steps), : steps.shape[1]]
        sums = Accumulator(V)
        sums.add(dofs, self._at_vertices)
        counts = multiplicity(V, Support.of_cells(self._system.domain))
        means = by_cell(self._system, sums.total() / counts)[:, : steps.shape[1]]
        return (inside | (np.abs(self._at_vertices - means) > least / 2)).any(axis=1)
