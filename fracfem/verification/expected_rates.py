"""The rates of convergence that theory gives. None stands for a case that it leaves open."""

import math

import numpy as np
from scipy.spatial import ConvexHull

from fracfem.geometry.domain import Domain
from fracfem.geometry.shapes import Box, is_unit_box
from fracfem.model.data import Piece
from fracfem.model.problem import Problem, data_of
from fracfem.parallel import lasting
from fracfem.schemes.convolution_quadrature import BDF
from fracfem.schemes.discontinuous import DiscontinuousGalerkin
from fracfem.schemes.l1_type import Alikhanov, GradedL1
from fracfem.schemes.method import Method, Stepper
from fracfem.schemes.petrov_galerkin import PetrovGalerkin
from fracfem.schemes.radau_cq import RadauCQ
from fracfem.space.elements import Galerkin, SpaceMethod
from fracfem.verification.data_coefficients import codimension
from fracfem.verification.norms import volume


def rate_in_space(problem: Problem, space: SpaceMethod, norm: str) -> float | None:
    """2 − s in L² and 1 − s in H¹, up to logarithms, for linear elements and data in H^(−s), s ≤ 1."""
    data = data_of(problem)
    domain = problem.domain
    derivative = problem.derivative
    if space.degree > 1 or derivative.highest_order > 1 or any(piece.regions for piece in data.diffusivity):
        return None
    if data.has_nonlinear_transport or data.partition or domain.symmetry or derivative.is_bounded:
        return None
    if problem.operator_power != 1:
        return None
    if len({part.kind for part in data.boundary}) > 1 or not _is_convex(domain):
        return None
    if data.initial and space.projection != "ritz":
        # Such data may be rough. The constant then grows like t^(−α), and lumping needs a symmetric mesh.
        needs_symmetry = not isinstance(space, Galerkin) and not is_unit_box(domain)
        if norm in ("L2(QT)", "max") or space.projection == "interpolate" or needs_symmetry:
            return None
    is_heat = all(term.order == 1 for term in derivative.powers) and not derivative.stores
    rough = (*data.source, *(() if is_heat else data.initial))  # The heat equation smooths without limit.
    roughness = codimension(rough, domain.mesh.topology.dim) / 2
    rate = 2 - roughness - (norm == "H1")
    return rate if roughness <= 1 and rate > 0 else None


def rate_in_time(problem: Problem, method: Method, final_time: float, norm: str) -> float | None:
    """The scheme's order at a fixed time. Norms over time are limited too, as `u − u₀` starts like t^γ."""
    data = data_of(problem)
    is_nonlinear = problem.reaction or data.has_nonlinear_transport
    if not isinstance(method, Stepper) or is_nonlinear or getattr(method, "grid", None):
        return None
    alpha = problem.derivative.highest_order
    order = method.expected_order(problem.derivative)
    loads = [*data.source, *(piece for part in data.boundary for piece in part.value)]
    powers = [_leading_power(piece, final_time) for piece in (*data.initial, *loads)]
    if norm in ("L2", "H1"):
        is_autonomous = not any(piece.varies_in_time for piece in (*loads, *data.coefficients))
        if isinstance(method, RadauCQ) and is_autonomous:
            return method.classical_order
        return order if all(power is None or power == round(power) for power in powers) else None
    known = [power for power in powers if power is not None]
    if not known or len(known) < len(powers) or any(piece.is_measure for piece in (*data.initial, *loads)):
        return None
    rate_of_start = alpha + min(known) + (0.5 if norm == "L2(QT)" else 0)
    if isinstance(method, GradedL1 | Alikhanov):
        rate_of_start *= method.grading or order / alpha
    elif isinstance(method, DiscontinuousGalerkin):
        return None  # It gains order at its nodes, and these norms sample only those.
    elif isinstance(method, BDF) and method.starting_weights:
        return order if min(known) == round(min(known)) else None
    elif isinstance(method, PetrovGalerkin):
        if data.initial or norm == "max":
            return None  # Its theorem gives α + s in L²(Q_T), for zero initial data and a source in H^s.
    elif alpha in (0, 1):
        return None  # The rate_of_start is then as smooth as the data are compatible, which is not known.
    return min(order, rate_of_start)


def _leading_power(piece: Piece, final_time: float) -> float | None:
    """The β of a time factor that starts like t^β."""
    if piece.takes_time:
        return None
    if piece.factor is None:
        return 0.0
    early = abs(piece.factor(1e-8 * final_time))
    late = abs(piece.factor(1e-7 * final_time))
    return round(math.log10(late / early), 2) if early and late else None


def _is_convex(domain: Domain) -> bool:
    """A re-entrant corner lowers the rates."""
    dim = domain.mesh.geometry.dim
    if (isinstance(domain, Box) and not domain.has_moved()) or domain.mesh.topology.dim == 1:
        return True
    if dim != domain.mesh.topology.dim:
        return False
    points = np.vstack(lasting(domain.comm).allgather(domain.mesh.geometry.x[:, :dim]))
    return bool(ConvexHull(points).volume <= volume(domain) * (1 + 1e-6))
