"""The function `fit`: from problems and measured curves to parameters with their errors."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

from numpy.typing import ArrayLike

from fracfem import checks, diagnostics
from fracfem.adaptivity.loop import degree_for, tol_for
from fracfem.diagnostics import Topic
from fracfem.fitting.descent import Optimum
from fracfem.fitting.diagnosis import Diagnosis
from fracfem.fitting.fitted_model import FittedModel
from fracfem.fitting.measurements import Measurements, Observe
from fracfem.fitting.meshes import AdaptedFamily, check_mesh
from fracfem.fitting.objective import History, Objective
from fracfem.fitting.parameters import Bounds, Values
from fracfem.fitting.polish import polish
from fracfem.fitting.predictors import Predictor
from fracfem.fitting.problem_family import Family, Source
from fracfem.fitting.result import Fit, FitStats
from fracfem.fitting.search import search_from_given, usable_start
from fracfem.fitting.settings import Settings
from fracfem.fitting.uncertainty import Linearisation
from fracfem.model.form_problem import adaptable
from fracfem.schemes.method import Method
from fracfem.space.elements import SpaceMethod

type PerCurve = ArrayLike | Mapping[str, ArrayLike]
type PerProblem = PerCurve | Sequence[PerCurve | None]

# The search begins at this tolerance, which is far below the misfit of any start.
_FIRST_TOL = 1e-4
# The mesh for the start need only lead the search the right way.
_ROUGH_SPACE_TOL = 1e-2
# The optimum moves less with each finer mesh. After this number of searches it is taken as it is.
_MOST_SEARCHES = 5


def fit(
    problem: Source,
    times: PerProblem,
    data: PerProblem,
    *,
    observe: Observe | Sequence[Observe],
    vary: Sequence[str] | Mapping[str, float],
    sigma: PerProblem | None = None,
    weights: PerProblem | None = None,
    bounds: Mapping[str, Bounds] | None = None,
    space: SpaceMethod | None = None,
    method: Method | None = None,
    tol: float = 1e-8,
    space_tol: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Minimise `Σ ((amplitude · observed + offset − data) / sigma)²`, from the problem's own values.

    Args:
        problem: A `Problem`, or a function that takes parameters by name and builds one, or a `FormProblem`.
            With a list of problems, or a function that builds one, they share the parameters. Then `data`,
            `observe`, `sigma` and `weights` have an entry for each problem, and `times` may too.
        times: The times of the data. With several curves, there may be one array for each.
        data: The measured values, with a column for each replicate if there are several. With several
            curves in `observe`, a list or a dict of them.
        observe: What was measured: a quantity, or a function that maps a `Solution` to a value for each of
            its `times`. Or a list of these, or a dict that names them.
        vary: Any of "order", "diffusivity", "capacity", "velocity", "absorption", "amplitude" and "offset",
            or a dict that maps them, or the parameters of a function, to their starts.
        sigma: The standard deviation of the data. Without it, the residuals give the size of the noise.
        weights: In place of `sigma`, relative weights of the squared residuals.
        bounds: `{name: (low, high)}` for any of the parameters, with None for an open side. No problem is
            built on a bound itself.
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
    family = Family(problem, vary, bounds or {})
    measured = Measurements.of(
        observe, times, data, sigma, weights, family.count if family.is_joint else None
    )
    _require_enough_data(measured, len(family.names))
    tol = checks.number("tol", tol, above=0, below=1)
    history = History()
    with history.show_progress(MPI.COMM_WORLD.rank):
        if space_tol is None:
            objective = _objective(family, measured, Settings(space, method, tol, petsc_options), history)
            start, optimum = search_from_given(objective, family.starts)
            held_back: list[diagnostics.Diagnostic] = []
            is_resolved = False
        else:
            space_tol = checks.number("space_tol", space_tol, above=0, below=1)
            with diagnostics.collecting():
                dims = [adaptable(each).domain.mesh.topology.dim for each in family.build(family.starts)]
            space = degree_for(space_tol, max(dims)) if space is None else space
            settings = Settings(space, method, tol_for(space_tol, tol, has_goals=True), petsc_options)
            adapted = AdaptedFamily(family, measured, settings)
            objective = _objective(family, measured, settings, history)
            start = usable_start(objective, family.starts)
            objective, optimum, held_back = _search_on_finer_meshes(adapted, objective, start, space_tol)
            is_resolved = adapted.controls_curves
        linearised, has_converged = polish(objective, start, optimum)
        curvatures = linearised.curvatures()
    with diagnostics.collecting() as warnings:
        for diagnostic in (*held_back, *linearised.trial.held_back):
            diagnostics.pass_on(diagnostic)
        mesh = None if is_resolved else check_mesh(objective, linearised)
        diagnosis = Diagnosis(objective, linearised, curvatures, mesh)
        for message in diagnosis.messages(has_converged):
            diagnostics.warn(message, UserWarning)
        if mesh and mesh.message and not diagnosis.is_no_fit:
            diagnostics.warn(mesh.message, topic=Topic.COARSE_MESH)
    warnings = list(dict.fromkeys(warnings))  # Several problems may give the same one.
    by_logarithm = [name for name, curvature in curvatures.items() if curvature.is_logarithmic]
    result = _result(objective, linearised, by_logarithm, [each.message for each in warnings], started)
    for diagnostic in warnings:
        diagnostics.pass_on(diagnostic)
    return result


def _require_enough_data(measured: Measurements, unknowns: int) -> None:
    count = measured.count
    if count - unknowns < (measured.sigma is None) or not measured.times[measured.root_weights > 0].any():
        raise ValueError(f"{count} data are too few, or all at t = 0, to fit {unknowns} parameters.")
    for index in range(len(measured.forms)):
        if not measured.times[measured.problem == index].any():
            raise ValueError(f"Problem {index + 1} of the list has no data after t = 0. Leave it out.")


def _objective(family: Family, measured: Measurements, settings: Settings, history: History) -> Objective:
    """With the rough model that a search begins on."""
    predictor = Predictor(family, measured.curves, settings)
    predictor.accuracy.tol = max(settings.tol, _FIRST_TOL)
    predictor.accuracy.is_exact = False
    predictor.accuracy.avoids_oscillation = True
    return Objective(family, measured, predictor, history)


def _search_on_finer_meshes(
    adapted: AdaptedFamily, objective: Objective, values: Values, space_tol: float
) -> tuple[Objective, Optimum, list[diagnostics.Diagnostic]]:
    """Search and refine in turn, until the meshes meet the tolerance at the optimum that they give."""
    adapted.adapt(values, max(space_tol, _ROUGH_SPACE_TOL))
    for _ in range(_MOST_SEARCHES):
        last = objective
        objective = _objective(adapted.family, last.measurements, last.predictor.settings, last.history)
        objective.parameters = last.parameters
        _, optimum = search_from_given(objective, values)
        values = optimum.values
        has_changed, held_back = adapted.adapt(values, space_tol)
        if not has_changed:
            return objective, optimum, held_back
    with diagnostics.collecting() as unmet:
        diagnostics.warn(
            f"space_tol = {space_tol:g} was not met: each finer mesh has moved the optimum again."
        )
    return objective, optimum, unmet + held_back


def _result(
    objective: Objective,
    linearised: Linearisation,
    by_logarithm: list[str],
    warnings: list[str],
    started: float,
) -> Fit:
    model = FittedModel(objective, linearised)
    trial = linearised.trial
    stats = FitStats(
        linear_solves=objective.predictor.settings.linear_solves,
        evaluations=objective.history.evaluations,
        error_estimate=objective.predictor.error_estimate,
        chi_square=trial.cost * objective.residual_unit**2,
        degrees_of_freedom=linearised.degrees_of_freedom,
        total_seconds=time.perf_counter() - started,
        failed_evaluations=objective.history.failures,
    )
    return Fit(
        linearised.values,
        linearised.stderr,
        linearised.correlation,
        model.for_user(model.problems),
        model.by_problem(trial.fitted),
        stats,
        model,
        by_logarithm,
        warnings,
    )
