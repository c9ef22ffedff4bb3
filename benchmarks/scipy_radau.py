"""SciPy's Radau on a sum of exponentials, made as strong as we know how.

With `z^(−α) = Σ w_k/(z + r_k)`, the solution is `u = u₀ + Σ y_k`, where `y_k′ = −r_k y_k + w_k M⁻¹F(t, u)`.
It gets fracfem's own short sum and reaction, a diagonal M, and Newton systems of the size of u.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.linalg import splu

import fracfem as ff
from fracfem.schemes.relaxations import Relaxations


def as_scipy(matrix):
    pointers, columns, values = matrix.mat.getValuesCSR()
    return sparse.csr_array((values, columns, pointers))


class Jacobian(NamedTuple):
    """Stands in for the whole Jacobian. SciPy only ever forms `shift · I − J` from it."""

    of_force: sparse.csr_array
    __array_ufunc__ = None

    def __rsub__(self, shift):
        return shift, self.of_force


class ReducedRadau(integrate.Radau):
    def __init__(self, system, modes, start, y, end, rtol, size):
        self.system, self.solves, self.masses = system, 0, system.mass.diagonal()
        self.rates, self.weights = modes.rates[:, None], modes.weights[:, None]
        self.stiffness, self.inside = (
            as_scipy(system.stiffness_at(0.0)),
            np.nextafter([start, end], [end, start]),
        )
        # SciPy measures each mode alone, and u is their sum.
        super().__init__(self.slopes, start, y, end, rtol=rtol, atol=rtol * size / len(modes))
        self.I, self.J, self.lu, self.solve_lu = 1.0, self.jacobian(start, y), self.factorise, self.eliminate

    def _validate_jac(self, jac, sparsity):
        return self.jacobian, sparse.csc_array((1, 1))

    def state(self, y):
        return self.system.initial + y.reshape(len(self.rates), -1).sum(axis=0)

    def slopes(self, t, y):
        system, u, t = self.system, self.state(y), np.clip(t, *self.inside)
        force = (
            system.load.at(t)
            - self.stiffness @ u
            + (system.nonlinear.vector(u, t) if system.nonlinear else 0)
        )
        return (self.weights * (force / self.masses) - self.rates * y.reshape(len(self.rates), -1)).ravel()

    def jacobian(self, t, y, slopes=None):
        reaction = self.system.nonlinear
        return Jacobian(
            as_scipy(reaction.tangent(self.state(y), t)) - self.stiffness if reaction else -self.stiffness
        )

    def factorise(self, shifted):
        shift, of_force = shifted
        lags = 1 / (shift + self.rates)
        matrix = sparse.diags_array(self.masses) - (self.weights * lags).sum() * of_force
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}), lags, of_force

    def eliminate(self, factors, rhs):
        lu, lags, of_force = factors
        self.solves += 1 + np.iscomplexobj(lags)
        free = lags * rhs.reshape(len(lags), -1)
        change = lu.solve(self.masses * free.sum(axis=0))
        free += self.weights * lags * (of_force @ change / self.masses)
        return free.ravel()


def scipy_radau(system, times, rtol, jumps=()):
    """The states at `times`, and the number of real solves. It starts anew after each jump."""
    integral = ff.Caputo(1 - system.derivative.highest_order)
    modes = Relaxations(integral, times[-1], min(rtol, 1e-6) / 10, times[0] * min(rtol, 1e-4) ** 0.5)
    y, states, solves = np.zeros(len(modes) * system.size), [], 0
    for start, end in pairwise([0, *jumps, times[-1]]):
        solver = ReducedRadau(system, modes, start, y, end, rtol, size=1.0)
        while solver.status == "running":
            solver.step()
            reached = [t for t in times[len(states) :] if t <= solver.t]
            states += [solver.state(solver.dense_output()(t)) for t in reached]
        assert solver.status == "finished"
        y, solves = solver.y, solves + solver.solves
    return np.array(states), solves
