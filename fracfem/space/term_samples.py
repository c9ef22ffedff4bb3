"""A function of u at a few points and thousands of values, in NumPy. It shows features between the stages."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy import special
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fracfem.checks import Array
from fracfem.space.expressions import depends_on

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselI: special.iv,
    classes.BesselJ: special.jv,
    classes.BesselK: special.kv,
    classes.BesselY: special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.GT: np.greater,
    classes.LE: np.less_equal,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Variable: lambda value, label: value,
}


def is_polynomial(expression: Any, u: fem.Function) -> bool:
    """A polynomial of a usual degree has no feature that the stages of a step could miss."""
    operands = expression.ufl_operands
    if expression is u or not depends_on(expression, u):
        return True
    if isinstance(expression, classes.Sum | classes.Product):
        return all(is_polynomial(operand, u) for operand in operands)
    is_power = isinstance(expression, classes.Power) and isinstance(operands[1], classes.IntValue)
    is_multiple = isinstance(expression, classes.Division) and not depends_on(operands[1], u)
    return ((is_power and int(operands[1]) > 0) or is_multiple) and is_polynomial(operands[0], u)


def _scalar_parts(expression: Any) -> list[Any]:
    """Its components, with tensor algebra and derivatives written out in scalar operations."""
    expression = apply_derivatives(apply_algebra_lowering(expression))
    return [expand_indices(expression[index]) for index in np.ndindex(expression.ufl_shape)]


class TermSampler:
    """It only tells where to assemble. So 1 may stand for what it cannot evaluate, such as a gradient."""

    def __init__(self, expressions: list[Any], u: fem.Function) -> None:
        self._expressions = [part for expression in expressions for part in _scalar_parts(expression)]
        self._u = u

    def __call__(self, dofs: NDArray, values: Array) -> Array:
        """By (expression, sample, dof), where u has `values[sample]` at the places of these dofs."""
        rows = []
        with np.errstate(all="ignore"):
            for expression in self._expressions:
                known: dict[Any, Any] = {}
                for node in unique_post_traversal(expression):
                    operands = [known[operand] for operand in node.ufl_operands]
                    known[node] = values if node is self._u else self._value(node, operands, dofs)
                rows.append(np.broadcast_to(known[expression], values.shape))
        return np.array(rows, dtype=float)

    def _value(self, node: Any, operands: list[Any], dofs: NDArray) -> Any:
        if operation := _OPERATIONS.get(type(node)):
            return operation(*operands)
        if isinstance(node, classes.Indexed):
            tensor, indices = node.ufl_operands
            component = np.ravel_multi_index([int(index) for index in indices], tensor.ufl_shape)
            return self._components(tensor, dofs)[component]
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        if isinstance(node, fem.Constant | fem.Function) and not node.ufl_shape:
            return self._components(node, dofs)[0]
        return 1.0

    def _components(self, terminal: Any, dofs: NDArray) -> Array:
        if isinstance(terminal, fem.Constant):
            return np.ravel(terminal.value)
        if isinstance(terminal, classes.SpatialCoordinate):
            return self._points[dofs].T
        if isinstance(terminal, fem.Function) and not terminal.ufl_element().is_quadrature:
            return terminal.eval(self._points[dofs], self._cells[dofs]).reshape(len(dofs), -1).T
        if isinstance(terminal, classes.Identity):
            return np.eye(terminal.ufl_shape[0]).ravel()
        return np.ones(terminal.ufl_shape).ravel()

    @cached_property
    def _points(self) -> Array:
        return self._u.function_space.tabulate_dof_coordinates()

    @cached_property
    def _cells(self) -> NDArray:
        """One cell that holds each dof."""
        cell_dofs = self._u.function_space.dofmap.list
        cells = np.empty(len(self._u.x.array), np.int32)
        cells[cell_dofs] = np.arange(len(cell_dofs))[:, None]
        return cells
