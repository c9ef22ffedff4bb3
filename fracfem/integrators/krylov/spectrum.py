"""The region that holds the spectrum of M⁻¹K: probes on its edge, and contours that avoid it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fracfem.checks import Array
from fracfem.semidiscrete.system import SemidiscreteSystem, SpectrumBounds

# The function that the probes sample is smooth in log λ, and changes little over a sixth of an e-fold.
_PROBES_PER_E_FOLD = 6
# Probes on the left edge of the region, which advection gives a height.
_EDGE_PROBES = 8
# The bounds of the system are rough, and the probes reach beyond them by this factor.
_MARGIN = 10.0
# The Poincaré constant of a convex domain is divided by this, to serve rings and bent channels too.
_NONCONVEXITY = 4.0
# What still oscillates after this many crossings of the domain is an eigenmode, which `including` adds.
_CROSSINGS = 10.0
# Modes stiffer than this follow the data at once, and their squares would overflow.
_STIFFEST = 1e100


@dataclass(frozen=True)
class Spectrum:
    """`lowest ≤ Re λ ≤ highest` and `|Im λ| ≤ height(Re λ)` (theory, eq. 3.10)."""

    lowest: float
    highest: float
    advection_rate: float
    poincare: float
    bounds: SpectrumBounds

    @classmethod
    def of(cls, system: SemidiscreteSystem) -> "Spectrum":
        """What the coefficients alone tell. A slow mode cannot be ruled out without a solve."""
        bounds = system.structure.spectrum
        assert bounds is not None  # `METHODS` lets Krylov take no other system.
        crossing_rate = np.sqrt(
            bounds.advection_rate * bounds.low / 8
        )  # Speed over diameter, as low is 8 diffusivity / diameter².
        poincare = max(bounds.low / _NONCONVEXITY, crossing_rate / _CROSSINGS)
        return cls(0.0, min(_MARGIN * bounds.high, _STIFFEST), bounds.advection_rate, poincare, bounds)

    def clip(self, shift: float, slowest: float) -> float:
        """A shift beyond the eigenvalues would gain nothing. `slowest` is the least that has been found."""
        return float(np.clip(shift, min(self.bounds.low, slowest), self.bounds.high))

    def height(self, real: Array) -> Array:
        return np.sqrt(self.advection_rate * np.minimum(real, real**2 / self.poincare))

    def contains(self, points: NDArray) -> NDArray:
        real = np.clip(points.real, self.lowest, self.highest)
        return (real == points.real) & (np.abs(points.imag) <= self.height(real))

    def including(self, eigenvalues: NDArray) -> "Spectrum":
        """The region widened for slow modes that circle in a closed flow with little damping."""
        circling = eigenvalues[(eigenvalues.real > 0) & (np.abs(eigenvalues.imag) > eigenvalues.real)]
        needed = (self.advection_rate * (circling.real / circling.imag) ** 2).min(initial=np.inf)
        return replace(self, poincare=float(needed / _NONCONVEXITY)) if needed < self.poincare else self

    def probes(self, least_symbol: float) -> NDArray:
        """Points on the edge, in the shape (side, probe): one side if they are real, else two conjugate ones.

        Modes far slower than `least_symbol` have not moved yet, and all act alike.
        """
        low = min(max(self.lowest, least_symbol / _MARGIN), self.highest / _MARGIN)
        real = np.geomspace(low, self.highest, int(_PROBES_PER_E_FOLD * np.log(self.highest / low)))
        if not self.advection_rate:
            return real[None]
        height = self.height(real)
        left_edge = low + 1j * height[0] * np.arange(_EDGE_PROBES) / _EDGE_PROBES
        upper = np.r_[left_edge, real + 1j * height]
        return np.array([upper, upper.conj()])
