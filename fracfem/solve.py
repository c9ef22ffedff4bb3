"""The front door: it joins a problem, a method in space and a method in time."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracfem import arrays, checks
from fracfem.adaptivity.estimate import DiscreteSolution, SpaceErrorEstimator
from fracfem.adaptivity.loop import Adaptation, checked_goals, degree_for, tol_for
from fracfem.adaptivity.resolution import warn_if_unresolved
from fracfem.adaptivity.transfer import moved_quantity
from fracfem.checks import Array
from fracfem.integrators.checkpoint import Checkpoint
from fracfem.integrators.choice import METHOD_EXAMPLE, choose, integrator
from fracfem.model.problem import Problem
from fracfem.model.quantities import Quantity
from fracfem.results.changes import LoopWatch
from fracfem.results.run import RunContext
from fracfem.results.series import SeriesWriter, series_path
from fracfem.results.solution import Snapshot, Solution, Stats
from fracfem.schemes.method import Method, Stepper
from fracfem.space.elements import Galerkin, SpaceMethod
from fracfem.space.system import System

type PathLike = str | os.PathLike[str]

_DEFAULT_TOL = 1e-8


def solve(
    problem: Problem,
    times: ArrayLike,
    *,
    space: SpaceMethod | None = None,
    method: Method | None = None,
    tol: float | None = None,
    space_tol: float | None = None,
    goals: Sequence[Quantity] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
) -> Solution:
    """Solve a problem up to the last of `times`.

    Args:
        problem: What to solve.
        times: When the solution is wanted: a number or a list, each ≥ 0, in any order.
        space: The method in space. With None it is `Galerkin()`, or has the degree that suits `space_tol`.
        method: The method in time. With None, the default for the problem is used (docs/methods.md).
        tol: The relative L² error in time at each of `times`. The default method meets it, or warns.
            A method given by its steps ignores it. With None it is 1e-8, or follows `space_tol`.
        space_tol: The relative L² error in space at each of `times`. The mesh is refined until it is met,
            or warns at a limit (docs/space.md). With None, the error in space is the given mesh's.
        goals: Quantities whose relative errors `space_tol` bounds, in place of the field's.
        petsc_options: Options that override the linear solver, such as `{"pc_type": "lu"}`.
        checkpoint: A `Checkpoint` or its path, which lets a stepper resume after a failure.

    Returns:
        The `Solution`.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> ff.solve(problem, [0.01, 1]).observe(ff.Integral()).round(3)
        array([0.356, 0.047])
        >>> ff.solve(problem, 1e-6, space_tol=1e-5).stats.space_error_estimate < 1e-5
        True
    """
    given = arrays.times(times)
    if space_tol is not None:
        if checkpoint is not None:
            raise ValueError(
                "checkpoint cannot go with space_tol, which solves on many meshes. Adapt first, and then "
                "solve solution.problem with the checkpoint."
            )
        return _adapted(problem, given, space, method, tol, space_tol, goals, petsc_options)
    if goals is not None:
        raise ValueError("goals needs space_tol, the relative error that they are to meet.")
    space = Galerkin() if space is None else space
    tol = _DEFAULT_TOL if tol is None else tol
    job = Job(problem, given, space, method, tol, petsc_options, checkpoint)
    warn_if_unresolved(job.run.system, given)
    return job.solve()


def _adapted(
    problem: Problem,
    times: Array,
    space: SpaceMethod | None,
    method: Method | None,
    tol: float | None,
    space_tol: float,
    goals: Sequence[Quantity] | None,
    petsc_options: Mapping[str, Any] | None,
) -> Solution:
    started = time.perf_counter()
    checks.instance("problem", problem, Problem, "a Problem")
    space_tol = checks.number("space_tol", space_tol, above=0, below=1)
    wanted: Sequence[Quantity | None] = [None] if goals is None else checked_goals(goals)
    space = degree_for(space_tol, problem.domain.mesh.topology.dim) if space is None else space
    tol = tol_for(space_tol, tol, has_goals=goals is not None)
    solver = partial(compute, method, petsc_options)
    adaptation = Adaptation(solver, problem, np.unique(times), space, tol, space_tol, wanted)
    (run, trajectory, stats), mesh, errors, _ = adaptation.run()
    stats = replace(
        stats,
        space_error_estimate=float(errors.max()),
        meshes=adaptation.meshes,
        total_seconds=time.perf_counter() - started,
    )
    estimator = SpaceErrorEstimator(solver, DiscreteSolution(run, trajectory, stats), adaptation.tol)
    if goals is None:
        estimator.of_field = errors[0]
    return Solution(run, times, trajectory, stats, estimator, partial(moved_quantity, mesh))


def compute(
    method: Method | None,
    petsc_options: Mapping[str, Any] | None,
    problem: Problem,
    times: Array,
    space: SpaceMethod,
    tol: float,
) -> DiscreteSolution:
    """With its first two arguments bound, this is a `Solver`."""
    return Job(problem, times, space, method, tol, petsc_options).compute()


def evolve(
    problem: Problem,
    times: ArrayLike,
    *,
    space: SpaceMethod = Galerkin(),
    method: Method | None = None,
    tol: float = _DEFAULT_TOL,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    write: PathLike | None = None,
) -> Iterator[Snapshot]:
    """As `solve`, but yield a `Snapshot` at each of `times`, and keep none.

    Args:
        problem: What to solve.
        times: When the solution is wanted. They must not decrease.
        space: The method in space.
        method: The method in time, or None for the default.
        tol: The relative L² error in time, as for `solve`.
        petsc_options: Options that override the linear solver.
        checkpoint: A `Checkpoint` or its path. A resumed run yields only the times that follow it.
        write: The path of a PVD series that grows as the run goes.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> for snapshot in ff.evolve(problem, [0.01, 1]):
        ...     print(snapshot.t, round(snapshot.observe(ff.Integral()), 3))
        0.01 0.356
        1.0 0.047
    """
    given = arrays.times(times)
    if (np.diff(given) < 0).any():
        raise ValueError("times must not decrease for evolve. Sort them, or use solve.")
    path = None if write is None else series_path(write)
    job = Job(problem, given, space, method, tol, petsc_options, checkpoint)
    warn_if_unresolved(job.run.system, given)
    start, states = job.integrator.stream()
    job.run.resumed = start > 0
    writer = SeriesWriter(path, job.run.system.field_space, job.run.times, start) if path else None
    watch = LoopWatch(job.run.system, given[-1], isinstance(job.integrator.method, Stepper))
    return _snapshots(job.run, given, start, states, writer, watch)


def _snapshots(
    run: RunContext,
    given: Array,
    start: int,
    states: Iterator[Array],
    writer: SeriesWriter | None,
    watch: LoopWatch,
) -> Iterator[Snapshot]:
    repeats = np.unique(given, return_counts=True)[1]
    try:
        for index, state in enumerate(states, start):
            watch.check(run.times[index])
            run.values.keep()
            snapshot = Snapshot(run, float(run.times[index]), state)
            if writer:
                writer.write(snapshot.u)
            yield from [snapshot] * repeats[index]
    finally:
        if writer:
            writer.close()


class Job:
    """One run with its arguments checked and its system assembled, ready for its `integrator`."""

    def __init__(
        self,
        problem: Problem,
        times: Array,
        space: SpaceMethod,
        method: Method | None,
        tol: float,
        petsc_options: Mapping[str, Any] | None,
        checkpoint: Checkpoint | PathLike | None = None,
    ) -> None:
        self._started = time.perf_counter()
        checks.instance("problem", problem, Problem, "a Problem")
        checks.instance("space", space, SpaceMethod, "Galerkin(), LumpedMass() or FiniteVolume()")
        checks.instance("method", method, Method | None, METHOD_EXAMPLE)
        checks.instance("petsc_options", petsc_options, Mapping | None, "a dict, such as {'pc_type': 'lu'}")
        tol = checks.number("tol", tol, above=0, below=1)
        if not isinstance(checkpoint, Checkpoint | None):
            checkpoint = Checkpoint(checkpoint)
        system = System(problem, space, petsc_options or {})
        method = choose(method, system, checkpoint)
        self._solver = partial(compute, method, petsc_options)
        self._tol = tol
        self._given = times
        self.work = system.policy.work
        self.run = RunContext(system, np.unique(times))
        self.integrator = integrator(system, method, self.run.times, tol, checkpoint)
        solver_seconds = self.work.solve_seconds + self.work.factor_seconds
        self._setup_seconds = time.perf_counter() - self._started - solver_seconds

    def solve(self) -> Solution:
        run, trajectory, stats = computed = self.compute()
        return Solution(
            run, self._given, trajectory, stats, SpaceErrorEstimator(self._solver, computed, self._tol)
        )

    def compute(self) -> DiscreteSolution:
        trajectory, report = self.integrator.solve()
        stats = Stats(
            method=report.method,
            unknowns=self.run.system.global_size,
            history_vectors=report.vectors,
            error_estimate=report.error_estimate,
            setup_seconds=self._setup_seconds,
            total_seconds=time.perf_counter() - self._started,
            **vars(self.work),
        )
        return DiscreteSolution(self.run, trajectory, stats)
