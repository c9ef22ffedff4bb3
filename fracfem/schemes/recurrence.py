"""A time-stepping scheme as data: a grid, a memory, and rules for the load and the output."""

from dataclasses import dataclass, field

import numpy as np

from fracfem.checks import Array
from fracfem.schemes.corrections import one_sided_differences
from fracfem.schemes.radau import lagrange_basis
from fracfem.schemes.starting import StartingWeights
from fracfem.schemes.weight_matrix import Memory, Modes

# The nodes of a grid are products, and may differ by this fraction from the same time as the user wrote it.
SAME_TIME = 1e-14


@dataclass(frozen=True, eq=False)
class Recurrence:
    """`Σ_{j ≤ n} C[n, j] M X_j + K Y = load`, for the increments `X_j = U^{j+1} − U^j` and `Y = U^n + θ X_n`.

    Each step solves `(σ M + K) Y = load + σ M Z`. Summing increments conserves mass whatever the error
    of the weights, and solving for Y keeps large rough initial data from swamping a decayed solution
    (theory, eq. 4.1 and 4.2).
    """

    grid: Array
    memory: Memory
    theta: float = 1.0
    averages_load: bool = False  # θ b(t_{n+1}) + (1 − θ) b(t_n), in place of b(t_n + θ τ).
    output_degree: int = 1
    corrections: Array = field(default_factory=lambda: np.zeros((1, 0)))
    rate_weights: Array | None = None  # The factor of M u₁ in each step's load, for diffusion-wave.
    starting: StartingWeights | None = None
    # For a checkpoint, these numbers stand for the settings that are functions.
    signatures: dict[str, list[float]] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(self.grid) - 1

    def stage_time(self, n: int) -> float:
        return float(self.theta * self.grid[n + 1] + (1 - self.theta) * self.grid[n])

    def shift(self, diagonal: float) -> float:
        """σ, from C[n, n]."""
        return diagonal / self.theta

    def predict(self, state: Array, row: Array, shift: float) -> None:
        """Turn `row` from `Σ_{j<n} C[n, j] X_j` into `Z = U^n − row / σ`: Y without K and the load."""
        row *= -1 / shift
        row += state

    def advance(self, state: Array, row: Array, stage: Array, shift: float) -> Array:
        """Turn `row` from Z into X_n, given the stage Y, and return the next state."""
        np.subtract(stage, state, out=row)
        if self.theta == 1:
            return stage
        row /= self.theta
        return state + row

    def load_rule(self, n: int) -> list[tuple[float, float]]:
        """The load of step n as (time, weight) pairs: `Σ weight · b(time)`."""
        if self.averages_load:
            rule = [(self.grid[n + 1], self.theta), (self.grid[n], 1 - self.theta)]
        else:
            rule = [(self.stage_time(n), 1.0)]
        if n < self.corrections.shape[1]:
            count = min(len(self.corrections), len(self.grid))
            weights = self.corrections[:count, n] @ one_sided_differences(count)
            rule += zip(self.grid[:count], weights, strict=True)
        return rule

    def initial_weight(self, n: int) -> float:
        """The factor of −K u₀ in the load of step n. The paper counts from 1, and calls it a_(n+1)."""
        return float(self.corrections[0, n]) if n < self.corrections.shape[1] else 0.0

    def steps_before(self, t: float) -> int:
        """How many steps must be done before u(t) can be interpolated."""
        count = int(np.searchsorted(self.grid, t * (1 - SAME_TIME)))
        if count <= 1 or abs(self.grid[count] - t) <= SAME_TIME * t:
            return count
        return min(max(count, self.output_degree + 1), self.steps)

    def output_nodes(self, t: float, done: int) -> Array:
        """The nodes that u(t) is interpolated from. They avoid 0, where rough data are far from u(t)."""
        nodes = self.grid[max(done - self.output_degree, min(done - 1, 1)) : done + 1]
        return nodes[-1:] if abs(t - nodes[-1]) <= SAME_TIME * t else nodes

    def output_weights(self, t: float, done: int, stored: int, modes: Modes | None) -> Array:
        """w with `u(t) = state + Σ w_i X_i` over the latest X, of which `stored` are at hand."""
        return -np.cumsum(lagrange_basis(self.output_nodes(t, done), t))[:-1]
