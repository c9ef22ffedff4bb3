"""The eigenfunction series of a problem on a unit shape, and the problems that have one."""

from functools import lru_cache

import numpy as np
from pymittagleffler import mittag_leffler
from scipy import special

from fracfem.assembly.locate import embedded
from fracfem.checks import Array
from fracfem.geometry.shapes import SIDES, is_unit_box
from fracfem.model.boundary import Dirichlet, Neumann
from fracfem.model.data import Piece
from fracfem.model.measures import CurveDelta, FacetDelta, PointDelta
from fracfem.model.problem import Problem, data_of, uniform_scalar
from fracfem.verification.data_coefficients import codimension, coefficients
from fracfem.verification.modes import BoxModes


class Series:
    """`u_k(t) = E_α(−λ_k t^α) v_k + t^α E_{α,α+1}(−λ_k t^α) f_k`, with `λ_k = a π²|k|² + q`.

    With an `operator_power` s, `λ_k^s` takes the place of λ_k.
    """

    def __init__(self, problem: Problem) -> None:
        if (reason := refusal(problem)) is not None:
            raise ValueError(f"ExactSolution cannot take {reason}.")
        self.data = data_of(problem)
        self.dim = problem.domain.mesh.topology.dim
        self._coefficient, self.order, _ = problem.derivative.powers[0]
        self._coefficient *= uniform_scalar(self.data.capacity) or 1.0
        self._diffusivity = uniform_scalar(self.data.diffusivity) or 0.0
        self._absorption = uniform_scalar(self.data.absorption) or 0.0
        self._power = problem.operator_power
        self.is_sine = any(part.kind is Dirichlet for part in self.data.boundary)
        self._data_coefficients = lru_cache(maxsize=6)(self._expand_data)

    def modes(self, last: int) -> BoxModes:
        return BoxModes(self.dim, self.is_sine, last)

    def coefficients(self, modes: BoxModes, t: float) -> tuple[Array, Array]:
        """u_k(t), and an estimate of the error that quadrature of the data has left in each."""
        scaled_time = t**self.order / self._coefficient
        x = (self._diffusivity * modes.eigenvalues() + self._absorption) ** self._power * scaled_time
        decay = relaxation(self.order, x)
        total = np.zeros(modes.shape)
        doubts = np.zeros(modes.shape)
        for name, (values, doubt) in self._data_coefficients(modes).items():
            factor = decay if name == "initial" else scaled_time * _growth(self.order, x, decay)
            total += factor * values
            if doubt is not None:
                doubts += factor * doubt
        return total, doubts

    def smoothness(self, t: float) -> float:
        """The measures among the data keep u(t) out of H^s from this s on."""
        gain = 0 if t == 0 else 2 * self._power if self.order < 1 else np.inf
        parts = [(self.data.initial, gain), (self.data.source, 2 * self._power if t > 0 else np.inf)]
        limit = np.inf
        for pieces, gain in parts:
            if deficit := codimension(pieces, self.dim) / 2:
                limit = min(limit, gain - deficit)
        return limit

    def _expand_data(self, modes: BoxModes) -> dict[str, tuple[Array, Array | None]]:
        given = {"initial": self.data.initial, "source": self.data.source}
        return {name: coefficients(pieces, modes) for name, pieces in given.items() if pieces}


def relaxation(order: float, x: Array) -> Array:
    """`E_α(−x)`. For most modes x is so large that `−Σ_{j=1}^7 (−x)^(−j) / Γ(1 − αj)` gives every digit."""
    if order == 1:
        return np.exp(-x)
    inverse = -1 / np.maximum(x, 500)
    values = np.zeros(x.shape)
    for j in range(7, 0, -1):
        values -= special.rgamma(1 - order * j)
        values *= inverse
    near, where = np.unique(x[x < 500], return_inverse=True)
    values[x < 500] = _mittag_leffler(near, order, 1)[where]
    return values


def _growth(order: float, x: Array, decay: Array) -> Array:
    """`E_{α,α+1}(−x)`, which is `(1 − E_α(−x)) / x` where that does not cancel."""
    values = (1 - decay) / np.maximum(x, 0.1)
    is_small = x < 0.1
    values[is_small] = np.polynomial.polynomial.polyval(
        -x[is_small], special.rgamma(order * np.arange(1, 18) + 1)
    )
    return values


def _mittag_leffler(x: Array, alpha: float, beta: float) -> Array:
    # With older NumPy, the library takes an array of one entry for a scalar. Two more entries prevent that.
    return np.real(mittag_leffler(-np.r_[x, 1, 1], alpha, beta))[:-2]


def refusal(problem: Problem) -> str | None:
    """What in the problem the series cannot take, if anything."""
    given = data_of(problem)
    terms = problem.derivative.powers
    if problem.domain.symmetry:
        return f"symmetry={problem.domain.symmetry!r}"
    if given.partition:
        return "a partition"
    if not is_unit_box(problem.domain):
        return "a domain other than unit_interval, unit_square and unit_cube, with their nodes unmoved"
    features = {
        "a sum of orders": len(terms) > 1,
        "an Exchange or CaputoFabrizio": bool(problem.derivative.stores),
        "an order above 1": problem.derivative.highest_order > 1,
        "a tempered derivative": problem.derivative.is_tempered,
        "a reaction": problem.reaction is not None,
        "a Nonlinear diffusivity or flux": given.has_nonlinear_transport,
        "a capacity that is not one number": uniform_scalar(given.capacity) is None,
        "a velocity": bool(given.velocity),
        "a diffusivity that is not one number": uniform_scalar(given.diffusivity) is None,
        "an absorption that is not one number": uniform_scalar(given.absorption) is None,
        "a boundary condition other than zero Dirichlet everywhere or no flux everywhere": not _is_plain(
            problem
        ),
    }
    reasons = [text for text, is_present in features.items() if is_present]
    reasons += filter(None, (_piece_refusal(piece, problem) for piece in (*given.initial, *given.source)))
    return reasons[0] if reasons else None


def _is_plain(problem: Problem) -> bool:
    parts = data_of(problem).boundary
    if any(part.value for part in parts):
        return False
    if all(part.kind is Neumann for part in parts):
        return True
    sides = {side for pair in SIDES[: problem.domain.mesh.topology.dim] for side in pair}
    fixed = {side for part in parts if part.kind is Dirichlet for side in part.names or sides}
    return fixed == sides


def _piece_refusal(piece: Piece, problem: Problem) -> str | None:
    value = piece.value
    name = piece.argument
    if isinstance(value, PointDelta | CurveDelta):
        corners = [value.point] if isinstance(value, PointDelta) else value.points
        points = embedded(f"The points of a measure in {name}", corners, problem.domain.mesh)
        if np.abs(points - 0.5).max() > 0.5 + 1e-12:
            return f"a measure in {name} that leaves the domain"
    features = {
        f"a {name} that depends on time": piece.varies_in_time,
        f"a dict of regions as {name}": bool(piece.regions),
        f"a UFL expression or a Function as {name}": piece.is_ufl,
        f"a FacetDelta as {name}": isinstance(value, FacetDelta),
    }
    return next((text for text, is_present in features.items() if is_present), None)
