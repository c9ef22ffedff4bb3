"""The function `fit`: from a problem and measured curves to parameters with their errors."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from numpy.typing import ArrayLike

from fracfem import checks, diagnostics
from fracfem.adaptivity.loop import degree_for, tol_for
from fracfem.fitting.measurements import Measurements, Observe
from fracfem.fitting.meshes import AdaptedFamily, check_mesh
from fracfem.fitting.objective import Objective
from fracfem.fitting.predictors import Purpose, Settings, predictor
from fracfem.fitting.problem_family import Family
from fracfem.fitting.result import Fit, FitStats, FittedModel
from fracfem.fitting.search import Optimum, search
from fracfem.fitting.uncertainty import Linearisation
from fracfem.model.form_problem import FormProblem, adaptable
from fracfem.model.problem import Problem
from fracfem.schemes.method import Method
from fracfem.space.elements import SpaceMethod

type PerCurve = ArrayLike | Mapping[str, ArrayLike]

# The mesh for the start need only lead the search the right way.
_ROUGH_SPACE_TOL = 1e-2
# The optimum moves less with each finer mesh. After this number of searches it is taken as it is.
_MOST_SEARCHES = 5


def fit(
    problem: Problem | Callable[..., Problem | FormProblem],
    times: PerCurve,
    data: PerCurve,
    *,
    observe: Observe,
    vary: Sequence[str] | Mapping[str, float],
    sigma: PerCurve | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    space: SpaceMethod | None = None,
    method: Method | None = None,
    tol: float = 1e-8,
    space_tol: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Minimise `Σ ((amplitude · observed + offset − data) / sigma)²`, from the problem's own values.

    Args:
        problem: A `Problem`, or a function that takes parameters by name and builds one, or a `FormProblem`.
        times: The times of the data. With several curves, there may be one array for each.
        data: The measured values. With several curves in `observe`, a list or a dict of them.
        observe: What was measured: a quantity, or a function that maps a `Solution` to a value for each of
            its `times`. Or a list of these, or a dict that names them.
        vary: Any of "order", "diffusivity", "capacity", "velocity", "absorption", "amplitude" and "offset",
            or a dict that maps them, or the parameters of a function, to their starts.
        sigma: The standard deviation of the data. Without it, the residuals give one for all.
        bounds: `{name: (low, high)}` for any of the parameters. No problem is built on a bound itself.
        space: The method in space, as for `solve`.
        method: The method in time, or None for the default.
        tol: The relative L² error in time, as for `solve`.
        space_tol: The relative error in space of the curves at the optimum, to which the mesh is refined.
            Without it, the fit warns if that error moves a parameter by more than its standard error.
        petsc_options: Options that override the linear solver.

    Returns:
        The `Fit`.

    Example:
        >>> domain, times = ff.unit_interval(32), np.geomspace(0.01, 1, 10)
        >>> data = ff.solve(ff.Problem(domain, ff.Caputo(0.7), initial=1), times).observe(ff.Integral())
        >>> guess = ff.Problem(domain, ff.Caputo(0.5), initial=1)
        >>> result = ff.fit(guess, times, data, observe=ff.Integral(), vary=["order"], sigma=0.01)
        >>> round(result.values["order"], 3)
        0.7
    """
    started = time.perf_counter()
    measured = Measurements.of(observe, times, data, sigma)
    family = Family(problem, vary, bounds or {})
    count = len(measured.values)
    unknowns = len(family.names)
    if count - unknowns < (sigma is None) or not measured.times.any():
        raise ValueError(f"{count} data are too few, or all at t = 0, to fit {unknowns} parameters.")
    tol = checks.number("tol", tol, above=0, below=1)
    if space_tol is None:
        settings = Settings(space, method, tol, petsc_options)
        objective, optimum = _search_on_one_mesh(family, measured, settings)
        is_resolved = False
    else:
        space_tol = checks.number("space_tol", space_tol, above=0, below=1)
        if space is None:
            space = degree_for(space_tol, adaptable(family.build(family.starts)).domain.mesh.topology.dim)
        settings = Settings(space, method, tol_for(space_tol, tol, has_goals=True), petsc_options)
        adapted = AdaptedFamily(family, measured, settings)
        objective, optimum = _search_on_finer_meshes(adapted, measured, settings, space_tol)
        is_resolved = adapted.controls_curves
    linearised = Linearisation(objective, optimum)
    linearised.warn()
    fitted_problem = objective.family.build(objective.values(optimum.x))
    model = FittedModel.of(fitted_problem, settings, linearised.trial.linear, measured)
    if not is_resolved and isinstance(fitted_problem, Problem):
        check_mesh(objective, linearised, model)
    return _result(objective, linearised, model, time.perf_counter() - started)


def _search_on_one_mesh(
    family: Family, measured: Measurements, settings: Settings, last: tuple[Objective, Optimum] | None = None
) -> tuple[Objective, Optimum]:
    """From the start, or on from the `last` search."""
    objective = Objective(family, measured, predictor(family, measured, settings), settings.tol)
    if last:
        objective.start = last[1].x
        objective.evaluations = last[0].evaluations
        objective.failures = last[0].failures
        objective.predictor.linear_solves = last[0].predictor.linear_solves
    with objective.show_progress(MPI.COMM_WORLD.rank):
        objective.evaluate(objective.start, Purpose.STEP)  # What fails at the start is the user's to see.
        return objective, search(objective)


def _search_on_finer_meshes(
    adapted: AdaptedFamily, measured: Measurements, settings: Settings, space_tol: float
) -> tuple[Objective, Optimum]:
    """Search and refine in turn, until the mesh meets the tolerance at the optimum that it gives."""
    adapted.adapt(adapted.family.starts, max(space_tol, _ROUGH_SPACE_TOL))
    last = None
    for _ in range(_MOST_SEARCHES):
        last = _search_on_one_mesh(adapted.family, measured, settings, last)
        objective, optimum = last
        has_changed, held_back = adapted.adapt(objective.values(optimum.x), space_tol)
        if not has_changed:
            break
    else:
        diagnostics.warn(
            f"space_tol = {space_tol:g} was not met: each finer mesh has moved the optimum again."
        )
    for diagnostic in held_back:
        diagnostics.pass_on(diagnostic)
    return objective, optimum


def _result(objective: Objective, linearised: Linearisation, model: FittedModel, seconds: float) -> Fit:
    measured = objective.measurements
    trial = linearised.trial
    residuals = trial.fitted - measured.values if measured.sigma is None else trial.residuals
    stats = FitStats(
        linear_solves=objective.predictor.linear_solves,
        evaluations=objective.evaluations,
        error_estimate=linearised.error_estimate,
        chi_square=float(residuals @ residuals),
        degrees_of_freedom=linearised.degrees_of_freedom,
        total_seconds=seconds,
        failed_evaluations=objective.failures,
    )
    return Fit(
        linearised.values,
        linearised.stderr,
        linearised.correlation,
        model.problem,
        trial.fitted,
        stats,
        measured,
        model,
    )
