"""Which method takes which problem, which integrator runs it, and which is the default."""

from enum import Enum
from typing import NamedTuple

from fracfem.checks import Array
from fracfem.integrators.adaptive.integrator import AdaptiveIntegrator
from fracfem.integrators.checkpoint import Checkpoint
from fracfem.integrators.initial_state import InitialState
from fracfem.integrators.interface import Integrator
from fracfem.integrators.krylov.integrator import KrylovIntegrator
from fracfem.integrators.space_time import SpaceTimeIntegrator
from fracfem.integrators.stepping.integrator import SteppingIntegrator
from fracfem.integrators.stepping.multi_stage import StagedIntegrator
from fracfem.laplace.response import HIGHEST_ORDER_FOR_SIGNALS
from fracfem.model.problem import Problem, data_of, uniform_scalar
from fracfem.schemes.convolution_quadrature import BDF, CrankNicolson
from fracfem.schemes.discontinuous import DiscontinuousGalerkin
from fracfem.schemes.grunwald import ShiftedGrunwald
from fracfem.schemes.interpolation import L1, L12, Alikhanov, GradedL1
from fracfem.schemes.method import AdaptiveSteps, Krylov, Method
from fracfem.schemes.petrov_galerkin import PetrovGalerkin
from fracfem.schemes.runge_kutta import RadauCQ
from fracfem.schemes.spectral import SpectralGalerkin
from fracfem.space.system import System


class Feature(Enum):
    """What a problem may have beyond one order up to 1 and separable data, in the words of a refusal."""

    POWER = "an operator_power below 1"
    REACTION = "a reaction"
    NONLINEAR = "a Nonlinear diffusivity or flux"
    VARYING = "coefficients that depend on time"
    VELOCITY = "a velocity"
    GENERAL_LOADS = "a lambda x, t: that is not written as Separable terms"
    WAVE = "an order above 1"
    DRIVEN_WAVE = f"data that vary in time at an order above {HIGHEST_ORDER_FOR_SIGNALS}"
    CARRIED_WAVE = "a velocity at an order above 1"
    TEMPERED = "a tempered derivative"
    EXCHANGE = "an Exchange or CaputoFabrizio"
    SUM = "a sum of orders"


def features(problem: Problem) -> list[Feature]:
    data, derivative = data_of(problem), problem.derivative
    is_driven = any(piece.factor for piece in data.loads)
    present = {
        Feature.POWER: problem.operator_power != 1,
        Feature.REACTION: problem.reaction is not None,
        Feature.NONLINEAR: data.has_nonlinear_transport,
        Feature.VARYING: data.operator_varies,
        Feature.VELOCITY: bool(data.velocity),
        Feature.GENERAL_LOADS: any(piece.takes_time for piece in data.loads),
        Feature.WAVE: derivative.highest_order > 1,
        Feature.DRIVEN_WAVE: derivative.highest_order > HIGHEST_ORDER_FOR_SIGNALS and is_driven,
        Feature.CARRIED_WAVE: derivative.highest_order > 1 and bool(data.velocity),
        Feature.TEMPERED: derivative.is_tempered,
        Feature.EXCHANGE: bool(derivative.stores),
        Feature.SUM: len(derivative.powers) > 1,
    }
    return [feature for feature in Feature if present[feature]]


class Row(NamedTuple):
    integrator: type[Integrator]
    takes: frozenset[Feature]
    is_default: bool = False
    checkpoints: bool = False


_LOCAL = frozenset(Feature) - {Feature.POWER}
_LINEAR = frozenset({Feature.VELOCITY, Feature.GENERAL_LOADS})
_STEPPED = _LINEAR | {Feature.REACTION, Feature.NONLINEAR, Feature.VARYING}
_SYMBOLS = frozenset({Feature.SUM, Feature.TEMPERED, Feature.EXCHANGE, Feature.WAVE})

# `method=None` takes the first default that suits the problem. docs/models.md shows this table.
METHODS: dict[type[Method], Row] = {
    Krylov: Row(KrylovIntegrator, _SYMBOLS | {Feature.VELOCITY, Feature.POWER}, is_default=True),
    AdaptiveSteps: Row(AdaptiveIntegrator, _LOCAL, is_default=True, checkpoints=True),
    BDF: Row(SteppingIntegrator, _LOCAL, checkpoints=True),
    RadauCQ: Row(StagedIntegrator, _LOCAL, checkpoints=True),
    L1: Row(SteppingIntegrator, _STEPPED | {Feature.SUM}, checkpoints=True),
    GradedL1: Row(SteppingIntegrator, _STEPPED | {Feature.SUM}, checkpoints=True),
    ShiftedGrunwald: Row(SteppingIntegrator, _STEPPED | {Feature.SUM}, checkpoints=True),
    Alikhanov: Row(SteppingIntegrator, _STEPPED, checkpoints=True),
    L12: Row(SteppingIntegrator, _STEPPED | {Feature.SUM}, checkpoints=True),
    CrankNicolson: Row(SteppingIntegrator, _STEPPED, checkpoints=True),
    DiscontinuousGalerkin: Row(StagedIntegrator, _STEPPED, checkpoints=True),
    PetrovGalerkin: Row(SteppingIntegrator, _LINEAR, checkpoints=True),
    SpectralGalerkin: Row(SpaceTimeIntegrator, _LINEAR | {Feature.SUM}),
}


METHOD_EXAMPLE = "None, or a method such as Krylov() or BDF(2, 100)"


def _row(method: Method) -> Row:
    return next(METHODS[kind] for kind in type(method).__mro__ if kind in METHODS)


def refusal(method: Method, problem: Problem) -> str | None:
    """What in the problem the method cannot take, if anything."""
    missing = [feature.value for feature in features(problem) if feature not in _row(method).takes]
    return missing[0] if missing else method.instability(problem.derivative)


def choose(method: Method | None, problem: Problem, checkpoint: Checkpoint | None = None) -> Method:
    """The given method if it suits the problem, or the default for None."""
    if problem.operator_power != 1 and (reason := _against_power(problem, checkpoint)):
        raise ValueError(f"No method can take an operator_power below 1 together with {reason}.")
    if method is None:
        defaults = [kind() for kind, row in METHODS.items() if row.is_default]
        defaults = [each for each in defaults if _row(each).checkpoints or not checkpoint]
        method = next(each for each in defaults if refusal(each, problem) is None)
    if checkpoint and not _row(method).checkpoints:
        raise ValueError("checkpoint needs a stepper as the method, such as AdaptiveSteps() or BDF(2, 1000).")
    if (reason := refusal(method, problem)) is not None:
        raise ValueError(
            f"{type(method).__name__} cannot take {reason}. These methods can: {_suitable(problem)}."
        )
    return method


def _against_power(problem: Problem, checkpoint: Checkpoint | None) -> str | None:
    """A spectral power needs one symmetric operator, whose boundary conditions are homogeneous."""
    data, takes = data_of(problem), METHODS[Krylov].takes - {Feature.VELOCITY}
    present = {feature.value: feature not in takes for feature in features(problem)}
    present |= {piece.argument.replace("The", "a nonzero"): True for p in data.boundary for piece in p.value}
    present |= {
        "a capacity that is not one number": uniform_scalar(data.capacity) is None,
        "a partition": bool(data.partition),
        "a checkpoint": checkpoint is not None,
    }
    return next((text for text, is_present in present.items() if is_present), None)


def _suitable(problem: Problem) -> str:
    needed = set(features(problem))
    kinds = [kind for kind, row in METHODS.items() if needed <= row.takes]
    return ", ".join(kind.stable_choices(problem.derivative) for kind in kinds)


def integrator(
    system: System, method: Method, times: Array, tol: float, checkpoint: Checkpoint | None = None
) -> Integrator:
    """The integrator of a method that `choose` has given, for `times` that increase strictly."""
    kind = InitialState if times[-1] == 0 else _row(method).integrator
    return kind(system, method, times, tol, checkpoint)
