"""Measures: data that act on a function φ only through `⟨δ, φ⟩`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem import arrays, checks
from fracfem.checks import Array
from fracfem.geometry.domain import Name

type Weight = float | Callable[[Array], Array]


def _checked_weight(weight: Weight) -> Weight:
    return weight if callable(weight) else checks.number("weight", weight)


@dataclass(frozen=True)
class PointDelta:
    """A mass at a point: `⟨δ, φ⟩ = weight · φ(point)`.

    Args:
        point: Its coordinates, or a number in 1D.
        weight: The mass. With a symmetry, it is that of the whole ring or shell through the point.

    Example:
        >>> spike = ff.PointDelta(0.3, weight=2)
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(0.5), initial=spike, boundary=ff.Neumann())
        >>> ff.solve(problem, 1).observe(ff.Integral()).round(3)
        array([2.])
    """

    point: float | Sequence[float]
    weight: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", arrays.point("point", self.point))
        object.__setattr__(self, "weight", checks.number("weight", self.weight))


@dataclass(frozen=True)
class CurveDelta:
    """A mass along a polyline: `⟨δ, φ⟩ = ∫ weight · φ ds`.

    Args:
        points: The corners of the polyline, which need not follow the mesh.
        closed: Whether the last point is joined to the first.
        weight: A mass per length: a number or a smooth `lambda x:`. With a symmetry the polyline sweeps
            a surface, and this is a mass per area, except along the axis.

    Example:
        >>> line = ff.CurveDelta([(0.1, 0.1), (0.4, 0.5)])
        >>> problem = ff.Problem(ff.unit_square(8), ff.Caputo(0.5), initial=line, boundary=ff.Neumann())
        >>> ff.solve(problem, 1).observe(ff.Integral()).round(3)
        array([0.5])
    """

    points: Sequence[Sequence[float]]
    closed: bool = False
    weight: Weight = 1.0

    def __post_init__(self) -> None:
        checks.instance("points", self.points, Sequence | np.ndarray, "a list of points")
        points = tuple(arrays.point("points", point) for point in self.points)
        if len(set(points)) < 2 or len(set(map(len, points))) > 1:
            raise ValueError("points must hold at least two different points, all of one dimension.")
        checks.instance("closed", self.closed, bool | np.bool_, "True or False")
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "weight", _checked_weight(self.weight))


@dataclass(frozen=True)
class FacetDelta:
    """A mass on facets of the mesh: `⟨δ, φ⟩ = ∫ weight · φ ds`.

    Args:
        name: The name or number of a boundary, which may be interior.
        weight: A mass per area: a number or a `lambda x:`.

    Example:
        >>> coat = ff.FacetDelta("left", weight=3)
        >>> problem = ff.Problem(ff.unit_square(8), ff.Caputo(0.5), initial=coat, boundary=ff.Neumann())
        >>> ff.solve(problem, 1).observe(ff.Integral()).round(3)
        array([3.])
    """

    name: Name
    weight: Weight = 1.0

    def __post_init__(self) -> None:
        checks.instance("name", self.name, str | int | np.integer, "the name or number of a boundary")
        object.__setattr__(self, "weight", _checked_weight(self.weight))


Measure = PointDelta | CurveDelta | FacetDelta
