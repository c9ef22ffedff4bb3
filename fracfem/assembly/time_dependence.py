"""Data that depend on time, grouped so that each separable part is assembled once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dolfinx import fem

from fracfem.assembly.vectors import owned_size
from fracfem.checks import Array
from fracfem.laplace.time_factor import TimeFactor
from fracfem.model.data import Piece
from fracfem.parallel import lasting
from fracfem.semidiscrete.forcing import Forcing


def group_by_time(pieces: Sequence[Piece]) -> tuple[list[tuple[TimeFactor | None, list[Piece]]], list[Piece]]:
    """The pieces that share a time factor, or have none, stripped of it; and those that do not separate."""
    groups: dict[Any, tuple[TimeFactor | None, list[Piece]]] = {}
    for piece in pieces:
        if not piece.takes_time:
            key = piece.factor and (id(piece.factor.function), piece.factor.breakpoints)
            groups.setdefault(key, (piece.factor, []))[1].append(replace(piece, factor=None))
    return list(groups.values()), [piece for piece in pieces if piece.takes_time]


def assemble_forcing(
    V: fem.FunctionSpace,
    pieces: Sequence[Piece],
    assembler: Callable[..., Callable[..., Array]],
    **options: Any,
) -> Forcing:
    """`assembler(V, pieces, **options)` gives the vector of some pieces as a function of t."""
    groups, general = group_by_time(pieces)
    separable = tuple((factor, assembler(V, group, **options)()) for factor, group in groups)
    functions = (assembler(V, general, **options),) if general else ()
    return Forcing(lasting(V.mesh.comm), owned_size(V), separable, functions)
