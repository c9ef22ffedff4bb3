"""The first steps of a scheme with starting weights, which are solved together."""

import numpy as np

from fracfem import diagnostics
from fracfem.checks import Array
from fracfem.integrators.radau.full_solve import advising_more_steps, solve_stages
from fracfem.integrators.radau.solver import StageSolver
from fracfem.integrators.radau.step import Past, StageData, Step, TermPast
from fracfem.integrators.slow_modes import NEGLIGIBLE_ROUNDING, SlowModes
from fracfem.parallel import reduce
from fracfem.schemes.starting import StartingWeights
from fracfem.semidiscrete.system import SemidiscreteSystem

# The relative error of one operation.
_EPS = 1e-16
# The first steps carry the rounding of their tableau, and are solved no closer than this multiple of it.
_NOISE_MARGIN = 10.0
# Rounding may cause this relative error without a warning, or as much as the scheme's own error.
_HARMLESS = 1e-10
# A mode is a series in `λ t^α`. Past this value at the first step, no few terms of it mean anything.
_UNRESOLVED = 20.0


def starting_moments(system: SemidiscreteSystem, starting: StartingWeights, order: float) -> Array:
    """`M (U^j − U⁰)` for the steps that the weights act on, in a scheme of this order."""
    count = len(starting.powers)
    length = count * starting.tau
    data = StageData(system, starting.tableau, SlowModes(system, length, NEGLIGIBLE_ROUNDING))
    data.move_to(np.linspace(starting.tau, length, count), length, [starting])
    step = Step(data, Past(system.initial, [TermPast(np.zeros((0, system.size)), np.zeros(0))]))
    rounding = _EPS * float(np.linalg.cond(starting.tableau.derivative))
    size = system.norms_by_part([step.start])[0]
    with advising_more_steps(f"The first {count} steps, which starting_weights couple: "):
        increments = solve_stages(StageSolver(system, length), step, size, _NOISE_MARGIN * rounding)
    _warn_of_rounding(starting, rounding, order)
    _warn_of_rough_data(system, starting, increments[0])
    return system.mass.times_rows(increments)


def _warn_of_rounding(starting: StartingWeights, in_first_steps: float, order: float) -> None:
    """A false force that has lasted for the time t changes u by about its size over φ(1/t)."""
    times = starting.tau * np.arange(1, len(starting.weights) + 1)
    gains = np.abs(starting.weights).sum(axis=1) / starting.term.symbol(1 / times)
    if (error := in_first_steps + _EPS * gains.max()) > max(_HARMLESS, float(len(times)) ** -order):
        diagnostics.warn(
            f"The starting weights are ill-conditioned, and may turn rounding into a relative error of "
            f"{error:.0e}. Take a lower order of BDF, or its corrections in place of starting_weights."
        )


def _warn_of_rough_data(system: SemidiscreteSystem, starting: StartingWeights, first: Array) -> None:
    energy = reduce(system.comm, first @ (system.stiffness_at(0.0) @ first))
    if energy > _UNRESOLVED * system.derivative.symbol(1 / starting.tau) * system.norms([first])[0] ** 2:
        diagnostics.warn(
            "Starting weights need u to be a short series in t^α over the first steps. These data are too "
            "rough for that, so the order is lost. Use BDF's corrections in place of starting_weights."
        )
