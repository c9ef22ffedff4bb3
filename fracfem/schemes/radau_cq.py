"""Runge–Kutta convolution quadrature: the step of `AdaptiveSteps`, on a uniform grid (theory, eq. 5.3)."""

from dataclasses import dataclass

from fracfem import checks
from fracfem.checks import Array
from fracfem.laplace.derivative import Derivative
from fracfem.schemes.method import MultiStage, uniform_grid
from fracfem.schemes.radau import Radau, radau
from fracfem.schemes.relaxations import FULL_ACCURACY, Relaxations


@dataclass(frozen=True)
class RadauCQ(MultiStage):
    """Convolution quadrature from Radau IIA. It needs no correction, and is stable for every derivative.

    With 2 stages the order is 3. With 3 it is 5, or `4 + α` if the data vary in time. A time between two
    steps has the order `stages + 1`.

    Args:
        stages: 2 or 3.
        steps: The number of equal steps.

    Example:
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=1)
        >>> ff.solve(problem, 1, method=ff.RadauCQ(3, 10)).observe(ff.Integral()).round(3)
        array([0.047])
    """

    stages: int
    steps: int

    def __post_init__(self) -> None:
        checks.integer("stages", self.stages, 2, 3)
        super().__post_init__()

    @property
    def classical_order(self) -> int:
        return 2 * self.stages - 1

    def expected_order(self, derivative: Derivative) -> float:
        """The stages have the order s, and the response of a stiff mode smooths their error by 1 + α."""
        return min(self.classical_order, self.stages + 1 + (derivative.highest_order or 1))

    def nodes(self, derivative: Derivative, final_time: float) -> Array:
        return uniform_grid(self.steps, final_time)

    def stage_rule(self, derivative: Derivative, final_time: float) -> tuple[Radau, Relaxations]:
        relaxations = Relaxations(derivative, final_time, FULL_ACCURACY, final_time / self.steps)
        return radau(self.stages, may_jump=derivative.is_bounded), relaxations
