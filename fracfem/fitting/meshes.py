"""The error in space of a fit: a mesh that adapts to its curves, and the check of a given one."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from fracfem import diagnostics
from fracfem.adaptivity.loop import Adaptation
from fracfem.adaptivity.resolution import TOO_COARSE
from fracfem.adaptivity.transfer import moved_problem
from fracfem.algebra.policy import SolverError
from fracfem.diagnostics import Topic
from fracfem.fitting.measurements import Measurements
from fracfem.fitting.objective import Objective
from fracfem.fitting.parameters import Values
from fracfem.fitting.predictors import Settings
from fracfem.fitting.problem_family import Family
from fracfem.fitting.result import FittedModel
from fracfem.fitting.uncertainty import Linearisation
from fracfem.geometry.refinement import Refined
from fracfem.model.form_problem import adaptable
from fracfem.model.problem import Problem
from fracfem.model.quantities import Quantity
from fracfem.solve import compute
from fracfem.space.elements import Galerkin

# Data that the model matches to this fraction of their size were made on its own mesh, and need no check.
_OWN_DATA = 1e-7
# So were data that it matches to this fraction of its error in space, which no measurement would.
_OWN_DATA_BY_ERROR = 1e-3
# Exact data without sigma have standard errors of next to nothing, so a move must also exceed this fraction
# of the parameter's value.
_LEAST_MOVE = 1e-3
# The check's error in time is this fraction of the error of the data's mean, so it cannot cause a warning.
_BELOW_SCATTER = 0.01
# Its tolerance is at most this even for noisy data, since a quantity can feel more of it than the norm does.
_LOOSEST_TOL = 1e-5


class AdaptedFamily:
    """Refines one mesh for each set of values in turn, so that every search sees a smooth model.

    Attributes:
        family: The problems on the mesh so far.
        controls_curves: Whether the tolerance is for the curves themselves, and not for the field.
    """

    def __init__(self, family: Family, measured: Measurements, settings: Settings) -> None:
        self.family = family
        self._given = family
        self._settings = settings
        self._times = measured.run_times[measured.run_times > 0]
        self._mesh: Refined | None = None
        quantities = [curve.observable for curve in measured.curves if isinstance(curve.observable, Quantity)]
        # What a function observes is not known, so the whole field is made accurate for it.
        self.controls_curves = len(quantities) == len(measured.curves)
        self._goals: Sequence[Quantity | None] = quantities if self.controls_curves else [None]

    def adapt(self, values: Values, space_tol: float) -> tuple[bool, list[diagnostics.Diagnostic]]:
        """Tells whether the mesh has changed, and what there is to warn of."""
        settings = self._settings
        problem = adaptable(self._given.build(values))
        solver = partial(compute, settings.method, settings.petsc_options)
        space = settings.space or Galerkin()
        loop = Adaptation(solver, problem, self._times, space, settings.tol, space_tol, self._goals)
        start = self._mesh and self._mesh.on(problem.domain)
        with diagnostics.collecting() as caught:
            mesh = loop.run(start).mesh
        has_changed = mesh.domain is not (start.domain if start else problem.domain)
        if has_changed:
            self._mesh = mesh
            self.family = copy.copy(self._given)
            self.family.place = partial(_placed, mesh)
        return has_changed, caught


def _placed(mesh: Refined, problem: Problem) -> Problem:
    return moved_problem(mesh.on(problem.domain), problem)


def check_mesh(objective: Objective, linearised: Linearisation, model: FittedModel) -> None:
    """Warn if a higher degree would move a parameter by more than its standard error."""
    measured = objective.measurements
    trial = linearised.trial
    settings = model.settings
    misfit = linalg.norm(trial.residuals)
    size = linalg.norm(measured.values / objective.scale)
    if misfit <= _OWN_DATA * size:
        return
    # In 1D the degree p + 2 is cheap, and p + 1 may give the same solution as p (theory, section 7).
    degree = (settings.space or Galerkin()).degree + 1 + (model.problem.domain.mesh.topology.dim == 1)
    scatter = misfit / (size * np.sqrt(len(trial.residuals)))
    tol = float(np.clip(_BELOW_SCATTER * scatter, settings.tol, max(_LOOSEST_TOL, settings.tol)))
    finer_settings = replace(settings, space=Galerkin(degree), tol=tol)
    try:
        with diagnostics.collecting(), np.errstate(all="ignore"):
            solution = finer_settings.job(model.problem, measured.run_times).solve()
            finer = measured.points([curve.read(solution, curve.times) for curve in measured.curves])
    except (SolverError, ValueError) as failure:
        diagnostics.warn(f"The error in space of the fitted curves could not be checked: {failure}")
        return
    # At t = 0 no mesh is right for rough data, and no parameter of the equation matters.
    change = trial.linear.get("amplitude", 1.0) * (finer - trial.observed) / objective.scale
    change = np.where((measured.times > 0) & np.isfinite(change), change, 0)
    if misfit <= _OWN_DATA_BY_ERROR * linalg.norm(change):
        return
    moved = []
    least = _LEAST_MOVE if measured.sigma is None else 0
    for (name, error), move in zip(linearised.stderr.items(), -linearised.response(change), strict=True):
        if abs(move) > max(error, least * abs(linearised.values[name])):
            moved.append(f"{name} by {move:+.2g} (± {error:.2g})")
    if moved:
        diagnostics.warn(
            f"{TOO_COARSE} for these data: its error moves a parameter by more than its standard error. "
            f"A finer one would change {', '.join(moved)}. Give space_tol, or refine the mesh.",
            topic=Topic.COARSE_MESH,
        )
