"""The problem that a set of parameter values stands for."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from numbers import Real

import numpy as np

from fracfem import checks, diagnostics
from fracfem.fitting.parameters import Values, parameter
from fracfem.laplace.derivative import Caputo, CaputoFabrizio, Derivative
from fracfem.laplace.table import Table
from fracfem.model.data import Datum, Separable
from fracfem.model.form_problem import FormProblem
from fracfem.model.nonlinear import Nonlinear
from fracfem.model.problem import Problem, data_of, uniform_scalar

COEFFICIENTS = ("diffusivity", "capacity", "velocity", "absorption")
# What is observed enters as `amplitude · observed + offset`. These values leave it as it is.
NEUTRAL = {"amplitude": 1.0, "offset": 0.0}


class Family:
    """Problems by their parameters.

    Attributes:
        names: All that vary, in the user's order.
        parameters: Those that change the problem.
        linear: The amplitude and the offset, if they vary and the user's function does not take them.
        place: Puts each problem on the mesh that it is solved on.
    """

    def __init__(
        self,
        problem: Problem | Callable[..., Problem | FormProblem],
        vary: Sequence[str] | Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        self.source = problem
        self.place: Callable[[Problem], Problem] = lambda built: built
        names = [vary] if isinstance(vary, str) else list(vary)
        self.names = names
        if not names or len(set(names)) < len(names):
            raise ValueError(f"vary must name at least one parameter, and each once, not {names}.")
        if isinstance(problem, Problem):
            known = _own_values(problem)
        elif isinstance(problem, FormProblem):
            raise TypeError(
                "A FormProblem names no parameters. Pass as problem a function that builds it from them."
            )
        else:
            checks.instance("problem", problem, Callable, "a Problem, or a function that builds one")
            known = {name: p.default for name, p in inspect.signature(problem).parameters.items()}
        starts = NEUTRAL | known | (dict(vary) if isinstance(vary, Mapping) else {})
        for name in names:
            if name not in known | NEUTRAL:
                raise ValueError(
                    f"vary names {name!r}, but can name {', '.join(map(repr, known | NEUTRAL))}. "
                    "For other parameters, pass as problem a function that takes them and builds the Problem."
                )
            if starts[name] is inspect.Parameter.empty:
                raise ValueError(f"vary needs a start for {name!r}. Give a dict, such as {{{name!r}: 1.0}}.")
        if unknown := set(bounds) - set(names):
            raise ValueError(f"bounds names {', '.join(map(repr, unknown))}, which vary does not.")
        every = [parameter(n, starts[n], bounds.get(n), is_linear=n not in known) for n in names]
        self.parameters = [each for each in every if each.name in known]
        self.linear = [each for each in every if each.name not in known]
        if isinstance(problem, Problem) and "velocity" in names:
            _check_velocity(problem)

    @property
    def starts(self) -> Values:
        return {parameter.name: parameter.start for parameter in self.parameters}

    def build(self, values: Values) -> Problem | FormProblem:
        """`values` are those of `parameters`."""
        problem = self._on_given_mesh(values)
        return self.place(problem) if isinstance(problem, Problem) else problem

    def _on_given_mesh(self, values: Values) -> Problem | FormProblem:
        if not isinstance(self.source, Problem):
            problem = self.source(**values)
            name = "What the function given as problem returns"
            checks.instance(name, problem, Problem | FormProblem, "a Problem or a FormProblem")
            return problem
        changes: dict[str, Datum] = {"derivative": _with_order(self.source.derivative, values.get("order"))}
        for name in COEFFICIENTS:
            if name in values:
                datum = getattr(self.source, name)
                changes[name] = _scaled(datum, values[name]) if _number(datum) is None else values[name]
        return replace(self.source, **changes)


def _number(datum: Datum) -> float | None:
    """The datum's value, if it is one number. So is a velocity of one component."""
    if isinstance(datum, np.ndarray):
        datum = datum.tolist()
    while isinstance(datum, list | tuple) and len(datum) == 1:
        datum = datum[0]
    if datum is None:
        return 0.0
    return float(datum) if isinstance(datum, Real) else None


def _own_values(problem: Problem) -> Values:
    """A coefficient that is not one number varies by a common factor, which starts at 1."""
    numbers = {name: _number(getattr(problem, name)) for name in COEFFICIENTS}
    values = {name: 1.0 if number is None else number for name, number in numbers.items()}
    derivative = problem.derivative
    if isinstance(derivative, CaputoFabrizio):
        return {"order": derivative.order} | values
    has_one_order = len(derivative.powers) == 1 and not derivative.stores
    return {"order": derivative.powers[0].order} | values if has_one_order else values


def _with_order(derivative: Derivative, order: float | None) -> Derivative:
    if order is None:
        return derivative
    if isinstance(derivative, Caputo | CaputoFabrizio):
        return replace(derivative, order=order)
    return derivative.powers[0].coefficient * Caputo(order, derivative.powers[0].tempering)


def _scaled(datum: Datum, factor: float) -> Datum:
    """`factor · datum`. It also serves for what a user's function returns: a list of numbers and arrays."""
    if isinstance(datum, list | tuple):
        return [_scaled(part, factor) for part in datum]
    if isinstance(datum, Mapping):
        return {name: _scaled(part, factor) for name, part in datum.items()}
    if isinstance(datum, Nonlinear):
        return Nonlinear(lambda u: factor * datum.function(u))
    if isinstance(datum, Table):
        return Separable(datum, factor)
    if isinstance(datum, Separable):
        return replace(datum, datum=_scaled(datum.datum, factor))
    if callable(datum) and not hasattr(datum, "ufl_shape"):
        return wraps(datum)(lambda *arguments: _scaled(datum(*arguments), factor))
    return factor * datum


def _check_velocity(problem: Problem) -> None:
    """`Robin(speed, concentration)` is a column's inlet, but nothing in a problem ties it to the velocity."""
    data = data_of(problem)
    if not data.velocity and problem.domain.mesh.geometry.dim > 1:
        raise ValueError("vary names 'velocity', but the problem has none. Give it one, for the direction.")
    speeds = [np.linalg.norm(piece.value) for piece in data.velocity if piece.is_constant]
    transfers = [uniform_scalar(part.coefficient) for part in data.boundary]
    if any(np.isclose(speed, each, atol=0) for speed in speeds for each in transfers if each):
        diagnostics.warn(
            "A Robin coefficient equals the speed, but stays as it is while the velocity varies. If it is "
            "an inlet, pass as problem a function that builds both from one parameter.",
            UserWarning,
        )
