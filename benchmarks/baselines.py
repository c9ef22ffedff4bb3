"""What users run today, on the same semidiscrete system as fracfem."""

import math
from dataclasses import dataclass

import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from scipy.linalg import solve_banded


def textbook_l1(system, final_time, steps):
    """One factorisation, by fracfem's own choice of solver, and one axpy for each past step."""
    alpha = system.derivative.order
    weights = np.diff(np.arange(steps + 1) ** (1 - alpha))
    shift = (final_time / steps) ** -alpha / math.gamma(2 - alpha)
    solver = system.solver(steps).prepare(shift, system.stiffness_at(0))
    past, total = system.mass.mat.createVecs()
    past.array[:] = system.initial
    history = [past]
    for n in range(1, steps + 1):
        total.axpby(weights[n - 1], 0, history[0])
        for j in range(1, n):
            total.axpy(weights[j - 1] - weights[j], history[n - j])
        history.append(total.duplicate())
        history[n].array[:] = solver.solve(shift * (system.mass @ total.array_r), history[n - 1].array_r)
    return history[-1].array.copy()


PYCAPUTO_METHODS = (caputo.Trapezoidal, caputo.L1, caputo.BackwardEuler)


def pycaputo(system, final_time, steps, method, grading, banded=True):
    """An implicit method of pycaputo in 1D, with its own root finder or with a tailored banded solve."""
    mass, stiffness = system.mass.mat[:, :], system.stiffness_at(0).mat[:, :]
    operator = -np.linalg.solve(mass, stiffness)
    bands = [
        np.array([np.r_[0, m.diagonal(1)], m.diagonal(), np.r_[m.diagonal(-1), 0]]) for m in (mass, stiffness)
    ]
    assert not np.triu(stiffness, 2).any()

    @dataclass(frozen=True)
    class Linear(method):
        def solve(self, t, y0, c, r):
            return solve_banded((1, 1), bands[0] + np.ravel(c)[0] * bands[1], mass @ r, check_finite=False)

    control = make_graded_controller(0, final_time, steps, r=grading)
    stepper = (Linear if banded else method)(
        ds=(CaputoDerivative(system.derivative.order),) * system.size,
        control=control,
        source=lambda t, y: operator @ y,
        source_jac=lambda t, y: operator,
        y0=(system.initial,),
    )
    *_, last = (
        event
        for event in evolve(stepper, dtinit=final_time / steps**grading)
        if isinstance(event, StepCompleted)
    )
    assert math.isclose(last.t, final_time, rel_tol=1e-9), last.t
    return last.y
