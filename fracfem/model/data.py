"""The forms that data may take, and their reduction to a flat sum of pieces."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
import ufl

from fracfem import arrays
from fracfem.geometry.domain import Domain, Name
from fracfem.laplace.table import Table
from fracfem.laplace.time_factor import TimeFactor
from fracfem.model import input_hints
from fracfem.model.measures import FacetDelta, Measure
from fracfem.model.nonlinear import Nonlinear

type Datum = Any  # A number, a function, a UFL expression, a dict, a measure, a Separable, or a list.
type Shape = tuple[int, ...]


@dataclass(frozen=True)
class Separable:
    """`factor(t) · datum(x)`. The datum is assembled once.

    Args:
        factor: A function that is called with one float at a time, or a `Table`. It may jump, or be
            singular at 0. Its jumps and kinks are found by sampling it.
        datum: What it multiplies: any datum or measure.
        breakpoints: Times at which the factor jumps or kinks. List the ends of any pulse that is shorter
            than a 2000th of the run, which sampling can miss.

    Example:
        >>> pulse = ff.Separable(lambda t: t < 0.25, 2)
        >>> problem = ff.Problem(ff.unit_interval(32), ff.Caputo(1), source=pulse, boundary=ff.Neumann())
        >>> ff.solve(problem, [0.1, 1]).observe(ff.Integral()).round(3)
        array([0.2, 0.5])
    """

    factor: Callable[[float], float]
    datum: Datum
    breakpoints: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.factor) or isinstance(self.factor, ufl.core.expr.Expr):
            raise TypeError(f"factor must be a function of time, such as lambda t: t, not {self.factor!r}.")
        breakpoints = arrays.finite("breakpoints", self.breakpoints).ravel()
        object.__setattr__(self, "breakpoints", tuple(breakpoints.tolist()))
        object.__setattr__(self, "datum", frozen(self.datum))


@dataclass(frozen=True, eq=False)
class Piece:
    """One summand of a datum: `factor(t) · value`, on the cells that lie in all of `regions`."""

    argument: str
    value: Any
    regions: tuple[Name, ...] = ()
    factor: TimeFactor | None = None
    takes_time: bool = False

    @property
    def is_measure(self) -> bool:
        return isinstance(self.value, Measure)

    @property
    def is_nonlinear(self) -> bool:
        return isinstance(self.value, Nonlinear)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, np.ndarray)

    @property
    def is_ufl(self) -> bool:
        return isinstance(self.value, ufl.core.expr.Expr)

    @property
    def varies_in_time(self) -> bool:
        return self.takes_time or self.factor is not None


def frozen(datum: Datum) -> Datum:
    """A copy that later changes to the user's lists, dicts and arrays do not reach."""
    if isinstance(datum, Mapping):
        return MappingProxyType({key: frozen(value) for key, value in datum.items()})
    if isinstance(datum, list | tuple):
        return tuple(map(frozen, datum))
    return datum.copy() if isinstance(datum, np.ndarray) else datum


def pieces(
    argument: str,
    datum: Datum,
    domain: Domain,
    *,
    measures: bool = False,
    time: bool = True,
    nonlinear: bool = False,
    shapes: tuple[Shape, ...] = ((),),
) -> tuple[Piece, ...]:
    """Check a datum and flatten it to its non-zero summands, whose values have one of `shapes`."""
    found = tuple(_flatten(Piece(argument, datum), domain, tensors=shapes != ((),)))
    for piece in found:
        if piece.varies_in_time and not time:
            raise TypeError(f"{argument} cannot depend on time. Give a lambda x:, not a function of t.")
        if piece.is_nonlinear and not nonlinear:
            raise TypeError(f"{argument} cannot be Nonlinear. {input_hints.SOLUTION_REMEDY}")
        if piece.is_nonlinear and piece.factor:
            raise TypeError(f"{argument} has a Nonlinear inside a Separable, which takes only data of x.")
        if piece.is_measure and not measures:
            raise TypeError(f"{argument} cannot be a measure. Only initial data and sources can.")
        if piece.is_measure and piece.regions:
            raise TypeError(f"{argument} has a measure inside a dict of regions. Put it in a list beside it.")
        shape = piece.value.shape if piece.is_constant else getattr(piece.value, "ufl_shape", None)
        if piece.is_constant and not piece.value.any():
            continue
        if shape is not None and shape not in shapes and (shape, shapes) != ((), ((1,),)):
            allowed = " or ".join("scalar" if s == () else f"of shape {s}" for s in shapes)
            remedy = f" {input_hints.TABLE_REMEDY}" if piece.is_constant and time and shape else ""
            raise ValueError(f"{argument} must be {allowed}, not of shape {shape}.{remedy}")
    return tuple(piece for piece in found if not piece.is_constant or piece.value.any())


def _flatten(piece: Piece, domain: Domain, tensors: bool) -> Iterator[Piece]:
    argument = piece.argument
    value = piece.value
    input_hints.refuse_table(argument, value, domain.regions)
    if isinstance(value, Real | np.ndarray) or (tensors and _holds_only_numbers(value)):
        yield replace(piece, value=arrays.finite(argument, value))
    elif isinstance(value, list | tuple):
        for summand in input_hints.summands(argument, value):
            yield from _flatten(replace(piece, value=summand), domain, tensors)
    elif isinstance(value, Mapping):
        domain.regions.require_disjoint(argument, list(value))
        for name, part in value.items():
            yield from _flatten(replace(piece, value=part, regions=(*piece.regions, name)), domain, tensors)
    elif isinstance(value, Table):
        yield from _flatten(replace(piece, value=Separable(value, 1.0)), domain, tensors)
    elif isinstance(value, Separable):
        if piece.factor is not None:
            raise TypeError(
                f"{argument} has a Separable or a Table inside a Separable. Multiply their factors."
            )
        rows = tuple(value.factor.times.tolist()) if isinstance(value.factor, Table) else ()
        factor = TimeFactor(argument, value.factor, value.breakpoints + rows)
        yield from _flatten(replace(piece, value=value.datum, factor=factor), domain, tensors)
    elif isinstance(value, ufl.core.expr.Expr):
        meshes = ufl.domain.extract_domains(value)
        if any(mesh != domain.mesh.ufl_domain() for mesh in meshes):
            raise ValueError(f"{argument} is defined on another mesh than the problem's.")
        if not meshes:
            entries = [float(value[index] if index else value) for index in np.ndindex(value.ufl_shape)]
            piece = replace(piece, value=np.reshape(entries, value.ufl_shape))
        yield piece
    elif isinstance(value, Measure):
        if isinstance(value, FacetDelta):
            domain.boundaries.require(value.name)
        yield piece
    elif isinstance(value, Nonlinear):
        yield piece
    elif callable(value):
        input_hints.refuse_interpolator(argument, value)
        yield replace(piece, takes_time=takes_time(argument, value))
    else:
        raise TypeError(
            f"{argument} must be a number, a lambda x:, a UFL expression, a Function, a dict of regions, "
            f"a measure, a Separable, a Table or a list of these, not {value!r}."
        )


def _holds_only_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(_holds_only_numbers, value))
    return isinstance(value, Real)


def takes_time(argument: str, function: Callable) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = [p for p in positional if p.default is p.empty]
    if [p.name for p in required] == ["t"]:
        raise TypeError(
            f"{argument} is a function of t alone. Write Separable(lambda t: ..., 1) or lambda x, t: ..."
        )
    if len(required) > 2 or not (positional or any(p.kind is p.VAR_POSITIONAL for p in parameters)):
        raise TypeError(f"{argument} must take (x) or (x, t), with x of shape (3, n).")
    is_of_time = len(required) == 2 or (len(positional) > 1 and positional[1].name == "t")
    input_hints.refuse_other_variables(argument, function, [p.name for p in positional[: 1 + is_of_time]])
    return is_of_time
