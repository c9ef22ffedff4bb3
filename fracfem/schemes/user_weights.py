"""A convolution scheme with the user's own weights (theory, eq. 4.20)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fracfem import arrays, checks
from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative
from fracfem.schemes.method import SingleStage, uniform_grid
from fracfem.schemes.recurrence import Recurrence
from fracfem.schemes.toeplitz_weights import Convolution

# Unknown weights may oscillate at first. Those of BDF3 and BDF4 have stopped after this many steps.
_WINDOW = 64
# Interpolation of a higher degree between equal steps would amplify the errors of the states.
_HIGHEST_OUTPUT_DEGREE = 6
# A checkpoint knows the weights by their sums against cosines of these arbitrary frequencies.
_SIGNATURE_FREQUENCIES = (0, 0.37, 1, 2.3)


@dataclass(frozen=True)
class ConvolutionScheme(SingleStage):
    """Your own scheme on equal steps τ: `∂_t^α u(t_n) ≈ τ^(−α) Σ_{j=0}^n w_j (u^(n−j) − u⁰)`.

    It takes any sum of untempered orders up to 1. A long run compresses its history if a sum of exponentials
    is found to reproduce every one of the weights, and otherwise keeps all of it.

    Args:
        weights: A function of (α, n) that gives w₀ to w_n, as an array or a list. w₀ must be positive.
        steps: The number of equal steps.
        corrections: a₁, a₂, …. Step n gains `a_n (f(0) − A u₀)` on its right-hand side.
        order: The rate that `convergence_study` expects, and the order of interpolation between steps.

    Example:
        >>> def grunwald(alpha, n):
        ...     return np.cumprod(np.r_[1, 1 - (alpha + 1) / np.arange(1, n + 1)])
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> ff.solve(problem, 1, method=ff.ConvolutionScheme(grunwald, 100)).observe(ff.Integral()).round(3)
        array([0.047])
    """

    weights: Callable[[float, int], ArrayLike]
    steps: int
    corrections: Sequence[float] = ()
    order: float | None = None

    history = "auto"
    remedy = "Take more steps, or check that the weights are consistent and stable."

    def __post_init__(self) -> None:
        if not callable(self.weights):
            kind = type(self.weights).__name__
            raise TypeError(f"weights must be a function of (alpha, n) that gives w₀ to w_n, not a {kind}.")
        super().__post_init__()
        corrections = arrays.finite("corrections", self.corrections)
        if corrections.ndim != 1:
            raise ValueError(f"corrections must be a flat list, such as [0.5], not {self.corrections!r}.")
        object.__setattr__(self, "corrections", tuple(corrections.tolist()))
        if self.order is not None:
            object.__setattr__(self, "order", checks.number("order", self.order, above=0))

    def expected_order(self, derivative: Derivative) -> float:
        return math.nan if self.order is None else self.order

    def nodes(self, derivative: Derivative, final_time: float) -> Array:
        return uniform_grid(self.steps, final_time)

    def recurrence(self, derivative: Derivative, final_time: float, jumps: Array) -> Recurrence:
        tau = final_time / self.steps
        sequence = np.zeros(self.steps)
        for term in derivative.powers:
            # The weights of the increments are the partial sums. w_n multiplies u⁰ − u⁰, and so drops out.
            partial_sums = np.cumsum(self._checked_weights(term.order)[:-1])
            sequence += term.coefficient * tau**-term.order * partial_sums
        # The k − 1 corrections of a scheme suggest that it has the order k.
        degree = max(len(self.corrections) + 1, 2) if self.order is None else math.ceil(self.order)
        cosines = np.cos(np.outer(_SIGNATURE_FREQUENCIES, np.arange(self.steps)))
        return Recurrence(
            self.nodes(derivative, final_time),
            # The true order is not known, so the compression must be as accurate as it can be.
            Convolution(sequence, order=math.inf, least_window=_WINDOW),
            output_degree=min(degree, _HIGHEST_OUTPUT_DEGREE),
            corrections=np.array([self.corrections], dtype=float),
            signatures={"weights": (cosines @ sequence).tolist()},
        )

    def _checked_weights(self, alpha: float) -> Array:
        call = f"weights({alpha:g}, {self.steps})"
        try:
            with np.errstate(all="ignore"):
                returned = self.weights(float(alpha), int(self.steps))
        except Exception as error:
            error.add_note(f"ConvolutionScheme called {call}, which must give w₀ to w_n for (alpha, n).")
            raise
        if isinstance(returned, np.ndarray) and np.iscomplexobj(returned):
            raise TypeError(f"{call} must be real numbers, not complex ones. After an FFT, take .real.")
        if not hasattr(returned, "__len__"):
            raise TypeError(f"{call} must return an array or a list of w₀ to w_n, not {returned!r}.")
        weights = arrays.finite(call, returned)
        if weights.shape != (self.steps + 1,):
            raise ValueError(
                f"{call} must give the {self.steps + 1} numbers w₀ to w_n, but has the shape {weights.shape}."
            )
        if weights[0] <= 0:
            raise ValueError(f"{call} must start with a positive w₀, not with {weights[0]:g}.")
        return weights
