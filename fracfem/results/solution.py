"""What `solve` and `evolve` return."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dolfinx import fem

from fracfem import checks
from fracfem.checks import Array
from fracfem.integrators.trajectory import Samples, Trajectory
from fracfem.model.quantities import Quantity
from fracfem.parallel import on_root
from fracfem.results import pictures, tables
from fracfem.results.run import Run
from fracfem.results.series import SeriesWriter, series_path


@dataclass(frozen=True)
class Stats:
    """How a solution was computed. The timings are this rank's.

    `linear_solves` counts solves with `σM + K`, and `mass_solves` the far cheaper ones with M.
    `error_estimate` is the largest relative L² error in time, or None for a method that has no estimate.
    `total_seconds` holds `setup_seconds` (assembly), `factor_seconds` and `solve_seconds`.
    """

    method: str
    solver: str
    unknowns: int
    linear_solves: int
    mass_solves: int
    factorisations: int
    history_vectors: int
    error_estimate: float | None
    setup_seconds: float
    factor_seconds: float
    solve_seconds: float
    total_seconds: float


class Solution:
    """A solution at `times`. Under MPI, all ranks must call each method together."""

    def __init__(self, run: Run, times: Array, trajectory: Trajectory, stats: Stats) -> None:
        self.problem, self.times, self.stats = run.system.problem, times, stats
        self._run, self._trajectory = run, trajectory

    def at(self, t: float) -> fem.Function:
        """A new `Function` with u(t). Steppers serve `times`. Krylov and space-time methods serve any t."""
        t, last = checks.number("t", t, at_least=0), float(self.times.max())
        if t > last * (1 + 1e-12):
            raise ValueError(f"t must be from 0 to {last:g}, the last of times, not {t:g}.")
        t = min(t, last)
        return self._run.field(self._run.system.initial if t == 0 else self._trajectory.state(t), t)

    def observe(self, quantity: Quantity) -> Array:
        """The quantity at each of `times`, the same on every rank."""
        return self._run.observe(quantity, self._trajectory, self.times)

    def to_csv(self, path: str | os.PathLike[str], quantities: tables.Columns) -> Path:
        """Write a column `t`, and one for each quantity. A dict names the columns."""
        columns = tables.named(quantities)
        rows = np.column_stack([self.times, *map(self.observe, columns.values())]).tolist()
        on_root(self._run.system.comm, lambda: tables.write_csv(Path(path), ["t", *columns], rows))
        return Path(path)

    def write(self, path: str | os.PathLike[str]) -> Path:
        """Write the field `u` as a ParaView series: `name.pvd`, with its pieces in `name_series/`."""
        writer = SeriesWriter(series_path(path), self._run.system.V, self._run.times)
        for t in self._run.times:
            writer.write(self.at(t))
        return Path(path)

    def plot(
        self,
        path: str | os.PathLike[str] = "u.png",
        t: float | None = None,
        *,
        cmap: str = "viridis",
        clim: tuple[float, float] | None = None,
        edges: bool = False,
    ) -> Path:
        """Save a picture of u at t, by default the last time. A `.gif` is an animation over `times`.

        In 1D the picture has a line for each time. `clim` fixes the range of u, and `edges` shows the mesh.
        """
        times = self._run.times if t is None else np.array([checks.number("t", t, at_least=0)])
        pictures.draw(Path(path), self._run.system.V, self.at, times, pictures.Style(cmap, clim, edges))
        return Path(path)

    def __repr__(self) -> str:
        return f"Solution({len(self.times)} times up to {self.times.max():g}, by {self.stats.method})"


class Snapshot:
    """The solution at one time `t`."""

    def __init__(self, run: Run, t: float, state: Array) -> None:
        self.t, self.u = t, run.field(state, t)
        self._run, self._trajectory = run, Samples(run.system.comm, np.array([t]), state[None])

    def observe(self, quantity: Quantity) -> float:
        return float(self._run.observe(quantity, self._trajectory, np.array([self.t]))[0])

    def to_csv(self, path: str | os.PathLike[str], quantities: tables.Columns) -> Path:
        """Add one row. A run's first call starts the file anew, but keeps rows from before a checkpoint."""
        run, path, columns = self._run, Path(path), tables.named(quantities)
        row = [self.t, *map(self.observe, columns.values())]

        def start() -> None:
            tables.write_csv(
                path, ["t", *columns], [*(tables.rows_before(path, self.t) if run.resumed else []), row]
            )

        on_root(run.system.comm, (lambda: tables.append_csv(path, row)) if path in run.tables else start)
        run.tables.add(path)
        return path
