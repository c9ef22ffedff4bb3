"""Data that were likely meant as something else. Each message says what to write."""

from collections.abc import Callable, Container, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fracfem import diagnostics
from fracfem.geometry.groups import UnknownGroupError

TABLE_REMEDY = "For values at given times, write Table(times, values)."
SOLUTION_REMEDY = (
    "A rate that depends on the solution is reaction=lambda u: ..., and such a diffusivity or Neumann flux "
    "is Nonlinear(lambda u: ...)."
)
OF_X_REMEDY = (
    "A function of x gets all three coordinates at once: write lambda x: f(x[0]). For a function of time, "
    f"write Separable(f, 1). {SOLUTION_REMEDY}"
)
_INTERPOLATOR_MODULES = ("scipy.interpolate", "numpy.polynomial", "numpy.lib._polynomial")


def summands(argument: str, entries: Sequence[Any]) -> Sequence[Any]:
    """The summands of a list. It warns of bare numbers, or rows that begin with one: they suggest a table."""
    rows = [entry if isinstance(entry, list | tuple) else [entry] for entry in entries]
    begin_with_numbers = all(len(row) > 0 and isinstance(row[0], Real) for row in rows)
    if len(rows) < 2 or not begin_with_numbers or len(set(map(len, rows))) > 1:
        return entries
    diagnostics.warn(
        f"{argument} is a list, which stands for the sum of its entries. {TABLE_REMEDY} For values in "
        "regions, write a dict. If the sum is meant, add the numbers up yourself.",
        UserWarning,
    )
    return [entry for row in rows for entry in row]


def refuse_matrix_of_other_size(argument: str, rows: Sequence[Any], shape: tuple[int, ...]) -> None:
    """Nobody writes a sum as a symmetric square of summands."""
    size = len(rows)
    if size < 2 or not all(isinstance(row, list | tuple) and len(row) == size for row in rows):
        return
    mirrored = [(rows[i][j], rows[j][i]) for i in range(size) for j in range(i)]
    if all(a is b or (isinstance(a, Real) and isinstance(b, Real) and a == b) for a, b in mirrored):
        raise ValueError(f"{argument} must be scalar or of shape {shape}, not of shape {(size, size)}.")


def refuse_form(argument: str, value: Any) -> None:
    """It also looks into a list, since that is how DOLFINx takes its conditions."""
    for each in value if isinstance(value, list | tuple) else [value]:
        if isinstance(each, ufl.BaseForm | fem.Form | fem.DirichletBC) and not isinstance(each, fem.Function):
            kind = "a dirichletbc" if isinstance(each, fem.DirichletBC) else "a form"
            raise TypeError(
                f"{argument} is {kind}, but a Problem builds its own from coefficients and data. Use "
                "FormProblem for your own forms and conditions."
            )


def refuse_table(argument: str, datum: Any, regions: Container[Any]) -> None:
    """A pandas column or frame, or a dict whose keys are numbers of no region, is meant as a table."""
    if type(datum).__module__.partition(".")[0] == "pandas":
        raise TypeError(f"{argument} cannot be a pandas {type(datum).__name__}. {TABLE_REMEDY}")
    keys = list(datum) if isinstance(datum, Mapping) else []
    if len(keys) > 1 and all(isinstance(key, Real) and key not in regions for key in keys):
        raise UnknownGroupError(
            f"Unknown region {keys[0]!r} in {argument}, where a dict gives a value for each region. "
            f"The domain has: {regions or 'none'}. {TABLE_REMEDY}"
        )


def refuse_interpolator(argument: str, function: Callable) -> None:
    """Each takes its points in a layout of its own, and some would accept ours with another meaning."""
    caller = next(kind for kind in type(function).__mro__ if "__call__" in vars(kind))
    if caller.__module__.startswith(_INTERPOLATOR_MODULES):
        raise TypeError(
            f"{argument} is a {type(function).__name__}, which does not say what it is a function of. With f "
            "for it, write lambda x: f(x[0]) along x, lambda x: f(x[:2].T) over points in the plane, or "
            "Separable(f, 1) in time."
        )


def refuse_other_variables(argument: str, function: Callable, names: Sequence[str]) -> None:
    """`names` are those of the parameters that would be given x and t."""
    if names[:1] == ["t"]:
        raise TypeError(f"{argument} takes t first. Write lambda x, t: ..., in that order.")
    if names[1:] in (["y"], ["z"]):
        raise TypeError(
            f"{argument} would get the time as its {names[1]}. Write lambda x: ..., with x[0] and x[1]."
        )
    if names[1:] in (["u"], ["c"]) or (names[:1] == ["u"] and not _takes_points(function, len(names))):
        raise TypeError(
            f"{argument} takes the solution, but must be a function of x, or of x and t. {SOLUTION_REMEDY}"
        )


def _takes_points(function: Callable, arguments: int) -> bool:
    """Whether it reads its argument as coordinates, whatever it calls them, and not entry by entry."""
    points = np.linspace(0.1, 0.9, 15).reshape(3, 5)
    try:
        with np.errstate(all="ignore"):
            values = function(*(points, 1.0)[:arguments])
    except (TypeError, ValueError, AttributeError):  # As UFL's functions do, given an array.
        return False
    return not (isinstance(values, np.ndarray) and values.shape == points.shape)
