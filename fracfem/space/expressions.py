"""The user's functions of u as UFL expressions, and what can be read off them."""

from collections.abc import Iterator
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from fracfem.assembly.forms import product
from fracfem.model.data import Piece

# A higher integer power is left to `pow`, which is then no slower than the product.
_MOST_FACTORS = 8


def expression_of(piece: Piece, u: Any, gdim: int) -> Any:
    """What a `Nonlinear` piece gives for the UFL expression u."""
    name = piece.argument
    shapes = ((), (gdim, gdim)) if piece.rank == 2 else ((),)
    try:
        value = piece.value.function(u)
        expression = ufl.as_matrix(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(f"{name} must build a UFL expression (ufl.exp, not np.exp): {error}") from error
    if expression.ufl_shape not in shapes:
        allowed = " or ".join(f"of shape {shape}" if shape else "scalar" for shape in shapes)
        raise ValueError(f"{name} must be {allowed}, not of shape {expression.ufl_shape}.")
    return expression


def denominators(expression: Any, u: fem.Function) -> Iterator[Any]:
    """The functions of u whose roots are poles. One under a condition may be guarded by it."""
    types = ufl.classes
    if isinstance(expression, types.Conditional | types.MinValue | types.MaxValue):
        return
    base = None
    operands = expression.ufl_operands
    if isinstance(expression, types.Division):
        base = operands[1]
    elif isinstance(expression, types.Power) and isinstance(operands[1], types.ScalarValue):
        base = operands[0] if float(operands[1]) < 0 else None
    while isinstance(base, types.Power):  # An even power would hide the change of sign.
        base = base.ufl_operands[0]
    if (
        base is not None
        and not base.ufl_free_indices
        and any(node is u for node in unique_pre_traversal(base))
    ):
        yield base
    for operand in operands:
        yield from denominators(operand, u)


class _Products(MultiFunction):
    """Writes `u**3` as `u * u * u`. FFCx would call `pow`, which takes most of the time of an assembly."""

    expr = MultiFunction.reuse_if_untouched

    def power(self, power: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, ufl.classes.IntValue) and 1 <= int(exponent) <= _MOST_FACTORS:
            return product(*[base] * int(exponent))
        return self.reuse_if_untouched(power, base, exponent)


def compiled(form: ufl.Form, by: fem.Function | None = None) -> fem.Form:
    """The form, or its derivative `by` a function.

    FFCx expands the derivative. UFL's own `expand_derivatives` would keep the mesh alive for good.
    """
    form = map_integrand_dags(_Products(), form)
    return fem.form(form if by is None else ufl.derivative(form, by))
