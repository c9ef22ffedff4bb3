"""The memory of a scheme: the lower triangular matrix C in the sums `Σ_j C[n, j] X_j` over past steps."""

from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from fracfem.checks import Array


class ModeUpdate(NamedTuple):
    """How a block of steps X enters the modes: `S ← diag(decay, rotation) S + injection X`."""

    decay: Array
    rotation: Array
    injection: Array


class Modes(Protocol):
    """A few vectors S, one for each exponential, that stand in for all steps before a recent window."""

    rates: NDArray
    size: int

    def absorb(self, steps: range) -> ModeUpdate: ...

    def read(self, rows: range, absorbed: int) -> Array:
        """R such that `R S = Σ_{j < absorbed} C[rows, j] X_j`."""


class Memory(Protocol):
    """Steps count from 0: step n leads from `t_n` to `t_{n+1}`."""

    @property
    def window(self) -> int:
        """How many recent steps a compressed history should keep as they are."""

    def weights(self, rows: range, columns: range) -> Array:
        """A block of C. Entries above the diagonal are arbitrary."""

    def compress(self, window: int, rates: NDArray | None = None) -> Modes:
        """Modes for all but the last `window` steps, with the given rates or with as few as will do."""
