"""A scheme with given steps on the scalar equations `φ(∂_t) y + λ y = g`, `y(0) = 0`, for many λ at once.

The inputs are `g = (t/T)^p` for each of `POWERS`, where T ends the grid. Each function yields y by (input, λ)
at each of its `times`.
"""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.radau.step import advance_modes
from fracfem.integrators.stepping.history import History, choose_modes
from fracfem.schemes.radau import Radau
from fracfem.schemes.recurrence import SAME_TIME, Recurrence
from fracfem.schemes.relaxations import Relaxations
from fracfem.schemes.weight_matrix import Modes

POWERS = np.arange(3)


def single_stage_responses(
    recurrence: Recurrence, modes: Modes | None, window: int, eigenvalues: Array, times: Array
) -> Iterator[Array]:
    size = len(POWERS) * len(eigenvalues)
    modes = modes or choose_modes(MPI.COMM_SELF, size, recurrence.memory, recurrence.steps, "auto")
    history = History(MPI.COMM_SELF, size, recurrence.memory, recurrence.steps, modes, window)
    state = np.zeros(size)
    if starting := recurrence.starting:
        first_times = recurrence.grid[1 : len(starting.powers) + 1] / recurrence.grid[-1]
        resolvents = _resolvents(starting.tableau.derivative, eigenvalues)
        first_steps = (resolvents * _inputs(first_times, eigenvalues)).sum(axis=1)
    for t in times:
        for n in range(history.done, recurrence.steps_before(t)):
            row, diagonal = history.begin_step()
            shift = recurrence.shift(diagonal)
            recurrence.predict(state, row, shift)
            rhs = (shift * row).reshape(len(POWERS), -1)
            for time, weight in recurrence.load_rule(n):
                rhs += weight * (time / recurrence.grid[-1]) ** POWERS[:, None]
            if starting:
                rhs -= (starting.weights[n] @ first_steps).reshape(len(POWERS), -1)
            state = recurrence.advance(state, row, (rhs / (shift + eigenvalues)).ravel(), shift)
            history.end_step()
        yield (state + history.output_offset(recurrence, t)).reshape(len(POWERS), -1)


def multi_stage_responses(
    scheme: Radau, relaxations: Relaxations, grid: Array, eigenvalues: Array, times: Array
) -> Iterator[Array]:
    size = len(POWERS) * len(eigenvalues)
    state = np.zeros(size)
    modes = np.zeros((len(relaxations), size))
    done = 0
    length = 0.0
    for t in times:
        while grid[done] < t * (1 - SAME_TIME):
            start = grid[done]
            if not math.isclose(grid[done + 1] - start, length):
                length = grid[done + 1] - start
                step_map = relaxations.step(scheme, length)
                resolvents = _resolvents(step_map.local, eigenvalues)
            rhs = _inputs((start + length * scheme.nodes) / grid[-1], eigenvalues)
            rhs -= np.tile(eigenvalues, len(POWERS)) * state + step_map.read @ modes
            before = state
            increments = (resolvents * rhs).sum(axis=1)
            state = state + increments[-1]
            advance_modes(modes, step_map, increments)
            done += 1
        yield (before + scheme.polynomial((t - start) / length)[0] @ increments).reshape(len(POWERS), -1)


def _inputs(times: Array, eigenvalues: Array) -> Array:
    """g by (time, equation), for times in units of T."""
    return np.repeat(times[:, None] ** POWERS, len(eigenvalues), axis=1)


def _resolvents(local: Array, eigenvalues: Array) -> Array:
    """`(local + λ)⁻¹`, by (row, column, equation)."""
    inverses = np.linalg.inv(local + eigenvalues[:, None, None] * np.eye(len(local)))
    return np.tile(inverses.transpose(1, 2, 0), len(POWERS))
