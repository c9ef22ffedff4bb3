"""The norms of a solution that has several parts, or whose mass matrix does not measure it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fracfem.algebra.matrix import Matrix
from fracfem.checks import Array
from fracfem.parallel import reduce
from fracfem.semidiscrete.forcing import Forcing


@dataclass(frozen=True)
class PartNorms:
    """`‖w‖_p² = Σ_{i in part p} w_i (G w)_i`, for a Gram matrix G that couples no two parts.

    Attributes:
        masks: 1 where an entry belongs to a part, and 0 elsewhere, by (part, entry).
        offset: The solution is at least as large as `w + offset(t)`, in each part (theory, eq. 8.3).
        gains: For each part, a c with `‖w‖_p ≤ c √(wᵀM w)`. They are known wherever the spectrum is.
    """

    gram: Matrix
    masks: Array
    offset: Forcing
    gains: Array | None = None

    def __call__(self, states: Iterable[Array], t: float | None = None) -> Array:
        """By (state, part). With t, the offset at that time is added to each state."""
        if t is not None and self.offset:
            offset = self.offset.at(t)
            states = (w + offset for w in states)
        return np.sqrt(reduce(self.offset.comm, [self.masks @ (w * (self.gram @ w)) for w in states]))
