"""Linear functionals of the solution, at many times."""

import numpy as np

from fracfem.checks import Array
from fracfem.integrators.trajectory import Trajectory
from fracfem.parallel import reduce
from fracfem.semidiscrete.forcing import Forcing
from fracfem.space.system import System


def contract(weights: Array, forcing: Forcing) -> Forcing:
    """`weights · forcing(t)`, as a forcing of one entry that is the same on all ranks."""
    comm = forcing.comm
    return forcing.map(lambda vector: reduce(comm, [weights @ vector]), 1)


def sample(scalar: Forcing, times: Array) -> Array:
    return np.array([scalar.at(t)[0] for t in times]) if scalar else np.zeros(len(times))


def evaluate(system: System, weights: Array, trajectory: Trajectory, times: Array) -> Array:
    """`weights · u(t)`, for weights on all dofs."""
    return trajectory.pair(weights[system.free], times) + sample(contract(weights, system.lifting), times)
