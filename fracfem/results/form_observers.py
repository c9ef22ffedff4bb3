"""The quantities of a `FormProblem`: linear forms, and the components of u at a point or over the domain."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fracfem import checks
from fracfem.assembly.locate import cells_at, embedded
from fracfem.assembly.vectors import Accumulator
from fracfem.checks import Array
from fracfem.forms.assembler import leaves, vector_of
from fracfem.forms.system import FormSystem
from fracfem.geometry.cells import nodes
from fracfem.integrators.interface import Equation
from fracfem.integrators.trajectory import Trajectory
from fracfem.model.form_problem import checked_form
from fracfem.model.quantities import Average, Integral, Probe, Quantity
from fracfem.parallel import reduce
from fracfem.results.functional import Observer


class _ComponentObserver(Observer):
    def combine(self, values: Array, trajectory: Trajectory, times: Array, equation: Equation) -> Array:
        return values.T


def form_observer_of(system: FormSystem, quantity: Any) -> Observer:
    V = system.V
    if isinstance(quantity, ufl.BaseForm | ufl.core.expr.Expr | fem.Form):
        return Observer(system, vector_of("quantity", checked_form("quantity", quantity, 1, V)))
    checks.instance("quantity", quantity, Quantity, "a linear UFL form, Probe, Integral or Average")
    if isinstance(quantity, Probe):
        weights = _probe_weights(V, quantity)
    elif isinstance(quantity, Integral | Average):
        weights = _integral_weights(V, quantity)
    else:
        raise ValueError(
            f"{type(quantity).__name__} needs the physics of a Problem, which a FormProblem does not state. "
            "Observe a linear UFL form of the test function in its place."
        )
    return _ComponentObserver(system, *weights) if V.value_shape else Observer(system, *weights)


def _probe_weights(V: fem.FunctionSpace, probe: Probe) -> list[Array]:
    """Those of each component. Where cells meet, they give the mean over those cells."""
    if any(space.ufl_element().is_quadrature for space in leaves(V)):
        raise ValueError(
            "Probe cannot take a space with a quadrature element, which has no values between its points. "
            "Observe a linear form, Integral or Average in its place."
        )
    name = "The point of a Probe"
    cells, points = cells_at(V.mesh, name, embedded(name, [probe.point], V.mesh))
    count = reduce(V.mesh.comm, len(cells))
    V.mesh.topology.create_entity_permutations()  # It communicates, so it cannot be left to `eval`.
    u = fem.Function(V)
    weights = []
    for space in leaves(V):
        evaluate = _evaluator(fem.Function(space, u.x), cells, points)
        block = space.dofmap.bs
        dofs = np.unique(block * space.dofmap.list[cells][..., None] + np.arange(block))
        values = np.zeros((len(dofs), int(np.prod(space.value_shape))))
        for dof, row in zip(dofs, values, strict=True):
            u.x.array[dof] = 1
            row[:] = evaluate().reshape(len(cells), -1).sum(axis=0) / count
            u.x.array[dof] = 0
        for column in values.T:
            sums = Accumulator(V)
            sums.add(dofs, column)
            weights.append(sums.total())
    return weights


def _evaluator(u: fem.Function, cells: NDArray, points: Array) -> Callable[[], Array]:
    """Gives the current value of u at one point of each cell."""
    mesh = u.function_space.mesh
    dim = mesh.geometry.dim
    if dim == mesh.topology.dim or u.ufl_element().map_type == basix.MapType.identity:
        return lambda: u.eval(points, cells)
    # On a manifold, `eval` drops components of a Piola map. An Expression is right, but must be compiled.
    expressions = [
        fem.Expression(u, mesh.geometry.cmaps[0].pull_back(point[None, :dim], x[:, :dim]), MPI.COMM_SELF)
        for point, x in zip(points, nodes(mesh, cells), strict=True)
    ]
    return lambda: np.array([each.eval(mesh, cells[[i]]) for i, each in enumerate(expressions)])


def _integral_weights(V: fem.FunctionSpace, quantity: Integral | Average) -> list[Array]:
    kind = type(quantity).__name__
    weight = quantity.weight
    is_scalar = isinstance(weight, Real) or getattr(weight, "ufl_shape", None) == ()
    if quantity.region is not None or not is_scalar:
        raise ValueError(
            f"For a FormProblem, {kind} takes no region, and only a number or a scalar UFL expression as its "
            "weight. Observe a linear form in its place, such as v * dx(1)."
        )
    if isinstance(weight, Real):
        weight = fem.Constant(V.mesh, float(weight))
    dx = ufl.dx(V.mesh)
    total = 1.0
    if isinstance(quantity, Average):
        total = float(reduce(V.mesh.comm, fem.assemble_scalar(fem.form(weight * dx))))
        if total == 0:
            raise ValueError("Average needs a weight whose integral is not 0. Use Integral.")
    v = ufl.TestFunction(V)
    units = np.eye(int(np.prod(v.ufl_shape))).reshape(-1, *v.ufl_shape)
    return [vector_of(kind, weight * ufl.inner(fem.Constant(V.mesh, unit), v) * dx) / total for unit in units]
