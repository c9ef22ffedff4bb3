"""What the reaction does between the stages of a step, which both schemes would miss."""

from contextlib import suppress
from functools import cache

from mpi4py import MPI

import numpy as np
from scipy import optimize

from fracfem.checks import Array
from fracfem.integrators.radau.step import Step
from fracfem.parallel import reduce
from fracfem.schemes.radau import Radau
from fracfem.semidiscrete.system import Nonlinearity, SemidiscreteSystem

# The reaction is sampled at these fractions of each step. A step changes u by a few times its size at most,
# so they find a feature that is a thousandth of u wide.
_FRACTIONS = np.arange(4096) / 4096


def reaction_defect(system: SemidiscreteSystem, step: Step, start: float, is_smooth: bool) -> Array:
    """The reaction less the polynomial through its values at the stages, where that is likely largest.

    That is where u first changes sign, since a saturating uptake switches off in a narrow range around 0.
    Or it is where samples of the reaction fit worst. For a smooth one that is the start of the step, which is
    no stage, and which counts only if the solution `is_smooth` there.
    """
    reaction = system.nonlinear
    assert reaction
    data = step.data
    states = [step.start, *(step.start + step.reaction_increments)]
    times = [data.times[0], *data.times]
    values = np.array([reaction.free_values(*stage) for stage in zip(states, times, strict=True)])
    at_zero = _first_change_of_sign(system.comm, data.scheme, values)
    worst = _worst_fit(system.comm, reaction, data.scheme, values, is_smooth)
    fractions = [] if at_zero is None else [at_zero]
    if worst or (is_smooth and not fractions):
        fractions.append(worst)
    defects = [np.zeros(system.size)]
    for fraction in fractions:
        state = step.start + data.scheme.polynomial(fraction)[0] @ step.reaction_increments
        t = np.clip(start + fraction * data.length, data.times[0] if fraction else start, data.times[-1])
        through_stages = data.scheme.through_stages(fraction)[0] @ step.reactions
        defects.append(reaction.vector(state, float(t)) - through_stages)
    return defects[system.norms(defects).argmax()] if len(fractions) > 1 else defects[-1]


@cache
def _sample_weights(scheme: Radau) -> tuple[Array, Array]:
    return scheme.polynomial(_FRACTIONS), scheme.through_stages(_FRACTIONS)


def _worst_fit(
    comm: MPI.Comm, reaction: Nonlinearity, scheme: Radau, values: Array, is_smooth: bool
) -> float:
    """The fraction of the step at which the stages miss most of the reaction. `values` is by (node, dof).

    A feature within the range that u has in space shows at each stage, somewhere. So it is enough to follow
    the dofs that extend that range, and the one that moves most.
    """
    worst = (0.0, 0.0)
    if values.size:
        last = values[-1]
        dofs = np.unique([last.argmin(), last.argmax(), np.abs(last - values[0]).argmax()])
        at_stages = reaction.sample(dofs, values[1:, dofs])
        if len(at_stages):
            polynomial, through_stages = _sample_weights(scheme)
            between = reaction.sample(
                dofs, values[0, dofs] + polynomial @ (values[1:, dofs] - values[0, dofs])
            )
            between = np.nan_to_num(between, nan=0, posinf=0, neginf=0)
            sizes = np.maximum(np.abs(between).max(axis=(1, 2), keepdims=True), 1e-300)
            misfits = (np.abs(between - through_stages @ at_stages) / sizes).max(axis=(0, 2))
            if not is_smooth:
                misfits[scheme.nodes[0] > _FRACTIONS] = 0
            worst = (misfits.max(), _FRACTIONS[misfits.argmax()])
    return float(max(comm.allgather(worst))[1])


def _first_change_of_sign(comm: MPI.Comm, scheme: Radau, values: Array) -> float | None:
    """The fraction of the step at which the first dof that ends with another sign crosses 0."""
    nodes = np.r_[0, scheme.nodes]
    first = np.inf
    crossing = values[:, np.sign(values[0]) * np.sign(values[-1]) < 0]  # Axes: node, dof.
    if crossing.size:
        after = (crossing * np.sign(crossing[0]) <= 0).argmax(axis=0)
        dofs = np.arange(len(after))
        value_before = crossing[after - 1, dofs]
        fractions = value_before / (value_before - crossing[after, dofs])
        secant_roots = nodes[after - 1] + fractions * np.diff(nodes)[after - 1]
        dof = secant_roots.argmin()
        start = crossing[0, dof]
        increments = crossing[1:, dof] - start
        bracket = nodes[after[dof] - 1 : after[dof] + 1]
        with suppress(ValueError):  # Rounding may move the root onto the end of its bracket.
            first = optimize.brentq(
                lambda x: start + scheme.polynomial(x)[0] @ increments, *bracket, xtol=1e-16
            )
    first = float(reduce(comm, first, MPI.MIN))
    return first if first <= 1 else None
