"""References free of the integrators: dense eigen-decompositions, Mittag-Leffler functions, mpmath."""

from mpi4py import MPI

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler
from scipy import linalg

import fracfem as ff
from fracfem.space.system import System

SELF = MPI.COMM_SELF
GAMMA = ff.CurveDelta([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)], closed=True)


def ml(z, alpha, beta=1.0):
    z = np.asarray(z, dtype=float)
    if alpha == beta == 1:
        return np.exp(z)
    values = np.reshape(mittag_leffler(np.where(z == 0, -1, z).ravel(), alpha, beta).real, z.shape)
    return np.where(z == 0, 1 / float(mpmath.gamma(beta)), values)


def power_response(values, t, alpha, power=0.0):
    """y(t) for ∂^α y + λ y = t^power and y(0) = 0."""
    if t <= 0:
        return np.zeros_like(values)
    return (
        float(mpmath.gamma(power + 1))
        * t ** (alpha + power)
        * ml(-values * t**alpha, alpha, alpha + power + 1)
    )


def inverse_laplace(transform, t):
    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(transform, t, method="talbot", degree=90))


def sine(x):
    return np.sin(np.pi * x[0])


def sine_eigenvalue(n):
    """Nodal values of sin(πx) are an eigenvector of linear Galerkin elements on n cells, with this value."""
    return 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))


def rate(errors):
    return np.log2(errors[-2] / errors[-1])


def dense(matrix):
    return matrix.mat[:, :]


class Modes:
    """The semidiscrete system of a serial problem, diagonalised."""

    def __init__(self, problem, space=None):
        self.system = system = System(problem, space or ff.Galerkin(), {})
        self.mass, stiffness = dense(system.mass), dense(system.stiffness_at(0.0))
        _, self.vectors = linalg.eigh(stiffness, self.mass)
        self.values = np.einsum("ij,ij->j", self.vectors, stiffness @ self.vectors)
        if system.conserved_weights() is not None:
            self.values[0] = 0
        self.initial = self.vectors.T @ system.initial_moments[system.free]
        self.loads = [self.vectors.T @ vector for _, vector in system.load.separable]
        self.alpha = problem.derivative.highest_order

    def decay(self, t):
        return self.initial * ml(-self.values * t**self.alpha, self.alpha)

    def error(self, u, coefficients, floor=0.0):
        difference = self.vectors.T @ self.mass @ u.x.array[self.system.free] - coefficients
        return linalg.norm(difference) / max(linalg.norm(coefficients), floor)


def distance(u, v):
    return np.abs(u.x.array - v.x.array).max() / np.abs(v.x.array).max()


def grunwald_weights(alpha, n):
    """The Taylor coefficients of `(1 − ζ)^α`."""
    return np.cumprod(np.r_[1, 1 - (alpha + 1) / np.arange(1, n + 1)])
