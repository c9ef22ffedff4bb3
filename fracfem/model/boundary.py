"""Boundary conditions. Their values may vary in space and time, like a source."""

from dataclasses import dataclass

from fracfem.model.data import Datum, frozen


@dataclass(frozen=True)
class Dirichlet:
    """`u = value`."""

    value: Datum = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", frozen(self.value))


@dataclass(frozen=True)
class Neumann:
    """`a ∂u/∂n = flux`, so that a positive flux flows in."""

    flux: Datum = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "flux", frozen(self.flux))


@dataclass(frozen=True)
class Robin:
    """`a ∂u/∂n = coefficient · (ambient − u)`, with a coefficient ≥ 0."""

    coefficient: Datum
    ambient: Datum = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficient", frozen(self.coefficient))
        object.__setattr__(self, "ambient", frozen(self.ambient))


Condition = Dirichlet | Neumann | Robin
