"""The numbers in a user's UFL, rewritten so that one fast kernel serves all their values."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from fracfem.assembly.forms import product

# A higher integer power is left to `pow`, which is then no slower than the product.
_MOST_FACTORS = 8


class _Literals(MultiFunction):
    """Replaces each number by an entry of `constant`, or with None only lists them in `numbers`."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, constant: fem.Constant | None) -> None:
        super().__init__()
        self._constant = constant
        self.numbers: list[float] = []

    def real_value(self, number: Any) -> Any:
        self.numbers.append(float(number))
        return number if self._constant is None else self._constant[len(self.numbers) - 1]

    def power(self, power: Any, base: Any, exponent: Any) -> Any:
        """A whole exponent sets the degree of the quadrature, and `pow` would take most of an assembly."""
        given = power.ufl_operands[1]
        if not isinstance(given, ufl.classes.IntValue):
            return self.reuse_if_untouched(power, base, exponent)
        return product(*[base] * int(given)) if 1 <= int(given) <= _MOST_FACTORS else base**given

    def bessel_function(self, function: Any, order: Any, argument: Any) -> Any:
        """FFCx needs the order as a number."""
        return self.reuse_if_untouched(function, function.ufl_operands[0], argument)


def with_numbers_as_data(form: Any, mesh: Mesh) -> Any:
    """A form or an expression, with its numbers moved into one `Constant`."""
    listing = _Literals(None)
    map_integrand_dags(listing, form)
    constant = fem.Constant(mesh, np.array(listing.numbers)) if listing.numbers else None
    return map_integrand_dags(_Literals(constant), form)
