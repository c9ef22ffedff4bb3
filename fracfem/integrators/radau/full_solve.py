"""Solving the stages when a shorter step is no way out: the step is given, or u jumps at its start."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fracfem.algebra.policy import SolverError
from fracfem.checks import Array
from fracfem.integrators.radau.solver import NewtonError, StageSolver
from fracfem.integrators.radau.step import Step
from fracfem.parallel import reduce

# The stages are solved as well as the other steppers' linear systems.
_RTOL = 1e-13
# The damped iteration takes at most so many steps, and halves each at most so often.
_MOST_ITERATIONS = 60
_MOST_HALVINGS = 20
# It finds a step from at most so many directions, and stops when they explain all but this share.
_MOST_DIRECTIONS = 20
_UNEXPLAINED = 1e-4
# The relative change in a difference quotient. A step this short leaves an error of `_UNEXPLAINED` times it.
_NUDGE = 1e-7
_SHORT = 1e-9


def solve_stages(solver: StageSolver, step: Step, least_size: float, rounding: float = 0.0) -> Array:
    """The increments, to rounding in their norm or in `least_size`. A tableau may add its own `rounding`."""
    least_size = max(least_size, 1e-150)
    with np.errstate(all="ignore"):  # The solver tells if anything overflows.
        try:
            return solver.solve(step, solver.begin(step), max(_RTOL, rounding), least_size)
        except NewtonError:
            return _damped_newton(solver, step, max(_SHORT, rounding), least_size)


@contextmanager
def advising_more_steps(prefix: str = "") -> Iterator[None]:
    """For a scheme with given steps, whose run a failure ends."""
    try:
        yield
    except (NewtonError, SolverError, np.linalg.LinAlgError) as error:
        advice = "Take more steps or AdaptiveSteps(), unless the solution blows up."
        raise SolverError(f"{prefix}{str(error).rstrip('.')}. {advice}") from None


def _damped_newton(solver: StageSolver, step: Step, short: float, least_size: float) -> Array:
    """For stages that lie too far apart to share two Jacobians. It starts from the old state."""
    comm = step.data.system.comm
    increments = np.zeros_like(step.data.loads)

    def square(residuals: Array) -> float:
        return float(reduce(comm, np.vdot(residuals, residuals)))

    for _ in range(_MOST_ITERATIONS):
        residuals = step.residual(increments)
        size = max(solver.norms(step.start + increments).max(), least_size)
        change, is_accurate = _newton_step(solver, step, increments, residuals, size)
        if is_accurate and solver.norms(change).max() <= short * size:
            return increments + change
        for _ in range(_MOST_HALVINGS):
            if square(step.residual(increments + change)) < square(residuals):
                break
            change /= 2
        else:
            break
        increments = increments + change
    raise NewtonError("Newton's method did not converge")


def _newton_step(
    solver: StageSolver, step: Step, increments: Array, residuals: Array, size: float
) -> tuple[Array, bool]:
    """Conjugate residuals on difference quotients, with the solver's corrections as the directions."""
    comm = step.data.system.comm
    change = np.zeros_like(increments)
    left = residuals.copy()

    def dot(a: Array, b: Array) -> np.float64:
        return np.float64(reduce(comm, np.vdot(a, b)))

    solver.linearise_at(step, increments)
    earlier: list[tuple[Array, Array]] = []
    while dot(left, left) > _UNEXPLAINED**2 * dot(residuals, residuals):
        if len(earlier) == _MOST_DIRECTIONS:
            return change, False
        solver.enrich(step, left, negligible=0.0)
        direction = solver.correction(step, left)
        length = solver.norms(direction).max()
        direction *= _NUDGE * max(size, length) / length
        image = residuals - step.residual(increments + direction)
        for old_direction, old_image in earlier:
            overlap = dot(image, old_image) / dot(old_image, old_image)
            direction = direction - overlap * old_direction
            image = image - overlap * old_image
        earlier.append((direction, image))
        share = dot(left, image) / dot(image, image)
        change += share * direction
        left -= share * image
    return change, True
