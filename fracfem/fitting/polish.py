"""From the optimum of the search's rough model to that of the model at the user's tolerance."""

import numpy as np
from scipy import linalg

from fracfem.fitting.descent import FREE, Optimum, descend
from fracfem.fitting.objective import Objective
from fracfem.fitting.parameters import Values
from fracfem.fitting.predictors import Purpose
from fracfem.fitting.search import POOR_MISFIT, look_for_other_units, search
from fracfem.fitting.uncertainty import Linearisation

# The search was misled if its model was off by this fraction of the residuals.
_MISLEADING = 0.5
# An optimum is settled if the next step would change the curves by this fraction of the residuals' scatter.
_SETTLED = 1e-4
# A step that changes no value by more than this fraction changes the standard errors by no more.
_SHORT_STEP = 1e-3
# Gauss and Newton's steps converge this soon near a good fit. If not, a trust region takes over.
_MOST_STEPS = 3
# Changes of the curves within this many tolerances may be the solver's errors.
_SOLVER_ERRORS = 10.0


def polish(objective: Objective, start: Values, optimum: Optimum) -> tuple[Linearisation, bool]:
    """The model linearised at the optimum, and whether the optimiser has converged there."""
    accuracy = objective.predictor.accuracy
    rough = objective.attempt(optimum.values, Purpose.STEP)
    if rough and np.sqrt(rough.cost) > POOR_MISFIT * objective.data_norm:
        look_for_other_units(objective, optimum.values)
    accuracy.tol = objective.predictor.settings.tol
    accuracy.is_exact = True
    avoided_oscillation = accuracy.avoids_oscillation
    accuracy.avoids_oscillation = False
    trial = objective.evaluate(optimum.values, Purpose.FINAL)
    # The tolerance is for the whole field, so a rough one may drown a quantity that is far smaller.
    error = linalg.norm(trial.residuals - rough.residuals) if rough else np.inf
    was_misled = error > max(_MISLEADING * np.sqrt(trial.cost), _solver_errors(objective))
    is_lost = optimum.may_be_spurious and np.sqrt(trial.cost) > POOR_MISFIT * objective.data_norm
    if objective.parameters and (was_misled or is_lost):
        accuracy.avoids_oscillation = avoided_oscillation
        again = search(
            objective, start if is_lost or error > POOR_MISFIT * objective.data_norm else trial.values
        )
        optimum = again if again.cost < trial.cost else optimum
        accuracy.avoids_oscillation = False
        trial = objective.evaluate(optimum.values, Purpose.FINAL)

    for _ in range(_MOST_STEPS):
        linearised = Linearisation(objective, trial)
        step = linearised.newton_step()
        if _is_settled(objective, linearised, step):
            return linearised, optimum.has_converged
        moved = objective.attempt(
            {n: value + step.get(n, 0) for n, value in trial.values.items()}, Purpose.FINAL
        )
        is_short = all(
            abs(step.get(p.name, 0)) <= _SHORT_STEP * p.typical_change(trial.values[p.name])
            for p in objective.parameters
        )
        is_lower = moved is not None and moved.cost < trial.cost
        if is_short:
            linearised.trial = moved if moved and is_lower else trial
            return linearised, optimum.has_converged
        if moved is None or not is_lower:
            break
        trial = moved
    optimum = descend(objective, trial.values, FREE)
    return Linearisation(objective, objective.evaluate(optimum.values, Purpose.FINAL)), optimum.has_converged


def _solver_errors(objective: Objective) -> float:
    return _SOLVER_ERRORS * objective.predictor.settings.tol * objective.data_norm


def _is_settled(objective: Objective, linearised: Linearisation, step: Values) -> bool:
    change = sum((size * linearised.columns[name] for name, size in step.items()), np.zeros(1))
    scatter = np.sqrt(linearised.trial.cost / objective.measurements.count)
    return bool(linalg.norm(change) <= _SETTLED * scatter)
