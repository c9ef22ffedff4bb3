"""Vectors that depend on time, kept in a form that assembles each separable part once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fracfem.checks import Array
from fracfem.laplace.time_factor import TimeFactor
from fracfem.parallel import collective, reduce


@dataclass(frozen=True)
class Forcing:
    """`b(t) = Σ factor(t) · vector + Σ function(t)`, where no factor means a constant."""

    comm: MPI.Comm
    size: int
    separable: tuple[tuple[TimeFactor | None, Array], ...] = ()
    general: tuple[Callable[[float], Array], ...] = ()

    @classmethod
    def of(cls, comm: MPI.Comm, size: int, terms: Iterable[tuple[TimeFactor | None, Array]]) -> "Forcing":
        """The sum of these terms, with one vector for each factor, and none that is 0."""
        sums: dict[TimeFactor | None, Array] = {}
        for factor, vector in terms:
            sums[factor] = sums.get(factor, 0.0) + vector
        return cls(comm, size, tuple(term for term in sums.items() if reduce(comm, term[1].any())))

    def __bool__(self) -> bool:
        return bool(self.separable or self.general)

    @property
    def varies(self) -> bool:
        return bool(self.general) or any(factor for factor, _ in self.separable)

    def __add__(self, other: "Forcing") -> "Forcing":
        return replace(self, separable=self.separable + other.separable, general=self.general + other.general)

    def map(self, linear: Callable[[Array], Array], size: int | None = None) -> "Forcing":
        def composed(function: Callable[[float], Array]) -> Callable[[float], Array]:
            return lambda t: linear(function(t))

        separable = tuple((factor, linear(vector)) for factor, vector in self.separable)
        return Forcing(
            self.comm, self.size if size is None else size, separable, tuple(map(composed, self.general))
        )

    def combine(self, times: Sequence[float] | Array, weights: Array) -> Array:
        """`Σ_q weights[i, q] b(times[q])`, with one row for each row of `weights`."""
        total = np.zeros((len(weights), self.size))
        for values, (_, vector) in zip(self.factors(times), self.separable, strict=True):
            total += np.outer(weights @ values, vector)
        for function in self.general:
            for t, column in zip(times, weights.T, strict=True):
                total += np.outer(column, function(float(t)))
        return total

    def at(self, t: float) -> Array:
        return self.combine([t], np.ones((1, 1)))[0]

    def factors(self, times: Sequence[float] | Array) -> list[Array]:
        """The values of each separable term's factor."""
        if all(factor is None for factor, _ in self.separable):
            return [np.ones(len(times))] * len(self.separable)
        with collective(self.comm):
            return [np.array([factor(t) if factor else 1.0 for t in times]) for factor, _ in self.separable]
