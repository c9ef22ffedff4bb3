"""Exact solutions on the unit shapes, and errors against them."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from fracfem import arrays, checks, diagnostics
from fracfem.checks import Array
from fracfem.geometry.shapes import is_unit_box
from fracfem.model.problem import Problem
from fracfem.results.solution import Solution
from fracfem.verification.extrapolation import TruncatedValue, extrapolated_sum
from fracfem.verification.modes import BoxModes
from fracfem.verification.norms import norm_in
from fracfem.verification.piecewise_polynomial import PiecewisePolynomial
from fracfem.verification.series import Series

# Modes in each direction, by dimension.
_FEWEST = {1: 1024, 2: 128, 3: 32}
_MOST = {1: 2**18, 2: 4096, 3: 256}
# The truncation that is sought, and the one that draws a warning, as shares of the error being measured.
_SOUGHT = 2e-3
_TOLERATED = 1e-2
SLOW_SERIES = "the series of the exact solution converges too slowly here"


class ExactSolution:
    """`u = Σ_k (E_α(−λ_k t^α) ⟨v, φ_k⟩ + t^α E_{α,α+1}(−λ_k t^α) ⟨f, φ_k⟩) φ_k` on a unit shape.

    Args:
        problem: It has one order α ≤ 1, numbers as coefficients, and zero Dirichlet values or no flux
            everywhere. Its initial data v and steady source f are numbers, `lambda x:`, `PointDelta`,
            `CurveDelta` or lists of these. Its mesh plays no part, so one object serves all meshes of that
            shape. It may have an `operator_power`.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> ff.ExactSolution(problem).error(ff.solve(problem, 1), 1) < 1e-4
        True
    """

    def __init__(self, problem: Problem) -> None:
        checks.instance("problem", problem, Problem, "a Problem")
        self.problem = problem
        self._series = Series(problem)

    def at(self, t: float, tol: float = 1e-4) -> Callable[[Array], Array]:
        """u(t) as a `lambda x:`.

        Args:
            t: The time.
            tol: The modes left out hold at most this share of the L² norm, or it warns.

        Example:
            >>> exact = ff.ExactSolution(ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1))
            >>> exact.at(1)(np.array([[0.5], [0], [0]])).round(3)
            array([0.07])
        """
        t = checks.number("t", t, at_least=0)
        tol = checks.number("tol", tol, above=0, below=1)
        self._require_finite(t, "L2")
        dim = self._series.dim
        for modes in self._growing_modes(_FEWEST[dim], _MOST[dim]):
            values, doubts = self._series.coefficients(modes, t)
            kept = float(np.sum(values**2))
            total = extrapolated_sum(values**2)
            missing = math.sqrt(abs(total - kept) + total.truncation) + float(np.linalg.norm(doubts))
            if missing <= tol * math.sqrt(kept):
                break
        else:
            diagnostics.warn(
                f"tol = {tol:g} was not met: with {modes.last} modes a direction, the series at t = {t:g} "
                f"misses an estimated {missing / math.sqrt(kept):.1e} of its L² norm."
            )

        def u(x: Array) -> Array:
            points = np.atleast_2d(arrays.finite("x", x))
            if points.ndim != 2 or not dim <= len(points) <= 3:
                raise ValueError(f"x must have shape (3, n), not {np.shape(x)}.")
            return modes.evaluate(values, points)

        return u

    def error(self, solution: Solution, t: float, norm: str = "L2", relative: bool = False) -> TruncatedValue:
        """`‖u(t) − u_h(t)‖`: a float, whose `.truncation` estimates its own error.

        Modes are added until that is below 0.2% of the result. It warns if that stays above 1%.

        Args:
            solution: u_h, on any mesh of the same unit shape.
            t: The time.
            norm: "L2" or "H1".
            relative: Whether to divide by `‖u(t)‖`.

        Example:
            >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
            >>> round(ff.ExactSolution(problem).error(ff.solve(problem, 1), 1, "H1", relative=True), 2)
            0.03
        """
        checks.instance("solution", solution, Solution, "a Solution")
        checks.choice("norm", norm, ("L2", "H1"))
        checks.instance("relative", relative, bool | np.bool_, "True or False")
        self._require_same_shape(solution.problem)
        error, size = self._distance(solution.at(t), t, norm)
        return checked(error, size, relative)

    def _distance(
        self, u_h: fem.Function, t: float, norm: str, slack: float = 0.0
    ) -> tuple[TruncatedValue, float]:
        """The error and `‖u(t)‖`, by Parseval's identity. The error counts as no less than `slack`."""
        self._require_finite(t, norm)
        dim = self._series.dim
        discrete = PiecewisePolynomial(u_h)
        discrete_square = norm_in(u_h.function_space, norm)(u_h.x.array) ** 2
        # Cutting at multiples of n splits the mesh's harmonics evenly, which keeps the shells geometric.
        n = discrete.cells
        first = n * 2 ** max(math.ceil(math.log2(_FEWEST[dim] / n)), 2 if 4 * n <= _MOST[dim] else 1)
        for modes in self._growing_modes(first, _MOST[dim] if dim == 1 else min(_MOST[dim], 128 * n)):
            exact, doubts = self._series.coefficients(modes, t)
            approximate = discrete.coefficients(modes)
            weights = 1 + modes.eigenvalues() if norm == "H1" else 1.0
            direct = extrapolated_sum(weights * (exact - approximate) ** 2)
            # ‖u_h‖² is known in full. Using it leaves only the tail of u, at the price of cancellation.
            rest = extrapolated_sum(weights * exact * (exact - 2 * approximate), 1e-13 * discrete_square)
            completed = TruncatedValue(rest + discrete_square, rest.truncation)
            error = min(direct, completed, key=lambda square: square.truncation).root()
            quadrature = math.sqrt(np.sum(weights * doubts**2))
            if error.truncation <= max(_SOUGHT * max(error, slack), quadrature, 1e-14 * discrete_square**0.5):
                break
        size = extrapolated_sum(weights * exact**2).root()
        return TruncatedValue(error, error.truncation + quadrature), size

    def _growing_modes(self, last: int, most: int) -> Iterator[BoxModes]:
        yield self._series.modes(last)
        while (last := 2 * last) <= most:
            yield self._series.modes(last)

    def _require_finite(self, t: float, norm: str) -> None:
        if self._series.smoothness(t) <= (norm == "H1"):
            raise ValueError(
                f"The {norm} norm of the exact solution is infinite at t = {t:g}, because of a measure in "
                f"its data. Use {'a time above 0' if t == 0 else 'the L2 norm'}."
            )

    def _require_same_shape(self, problem: Problem) -> None:
        if not is_unit_box(problem.domain) or problem.domain.mesh.topology.dim != self._series.dim:
            shape = ("unit_interval", "unit_square", "unit_cube")[self._series.dim - 1]
            raise ValueError(
                f"The solution must be on a {shape} with its nodes unmoved, as the ExactSolution is."
            )


def checked(error: TruncatedValue, size: float, relative: bool, cause: str = SLOW_SERIES) -> TruncatedValue:
    """The error, relative to `size` if asked, with a warning if the reference is too coarse to measure it."""
    if relative and size == 0:
        raise ValueError("relative=True needs a reference that is not zero.")
    result = TruncatedValue(error / size, error.truncation / size) if relative else error
    if error.truncation > max(_TOLERATED * error, 1e-13 * size):
        diagnostics.warn(f"The error {result:.3e} is uncertain by {result.truncation:.1e}: {cause}.")
    return result
