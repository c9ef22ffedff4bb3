"""A nonlinear form at several states in one pass over the cells, which shares their geometry and basis."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, jit

from fracfem.assembly.literals import with_numbers_as_data
from fracfem.assembly.vectors import assemble, assign
from fracfem.checks import Array
from fracfem.parallel import reduce

# A kernel for a batch is compiled once single states have taken this many cells, which is about as long.
_CELLS_WORTH_A_KERNEL = 2e6
# Each call of the assembler costs as much as this many cells.
_CELLS_PER_CALL = 1000


def compiled(form: ufl.Form, by: fem.Function | None = None) -> fem.Form:
    """The form, or its derivative `by` a function.

    FFCx expands the derivative. UFL's own `expand_derivatives` would keep the mesh alive for good.
    """
    form = with_numbers_as_data(form, form.arguments()[0].ufl_function_space().mesh)
    # The loops over a batch are unrolled only at this level.
    flags = [*jit.get_options()["cffi_extra_compile_args"], "-O3"]
    options = {"cffi_extra_compile_args": flags}
    return fem.form(form if by is None else ufl.derivative(form, by), jit_options=options)


class BatchAssembler:
    """Assembles the sum of linear `forms` in a scalar space, for values of the functions `inputs`."""

    def __init__(self, forms: Sequence[ufl.Form], inputs: Sequence[fem.Function]) -> None:
        self._forms = forms
        self._V = V = inputs[0].function_space
        self._kernels = {1: _kernel(forms, inputs)}
        self._inputs = inputs
        cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
        self._states_until_batches = _CELLS_WORTH_A_KERNEL / (cells / V.mesh.comm.size + _CELLS_PER_CALL)

    def __call__(self, *values: Array) -> Array:
        """There are values for each input. They and the result are by (state, own dof)."""
        count = len(values[0])
        if count not in self._kernels and self._states_until_batches <= 0:
            self._kernels[count] = self._batch_kernel(count)
        if count in self._kernels:
            return self._kernels[count](*values)
        self._states_until_batches -= count
        return np.vstack([self._kernels[1](*(each[[j]] for each in values)) for j in range(count)])

    def _batch_kernel(self, count: int) -> Callable[..., Array]:
        V = self._V
        batch = fem.functionspace(V.mesh, basix.ufl.blocked_element(V.ufl_element(), (count,)))
        assert reduce(V.mesh.comm, np.array_equal(batch.dofmap.list, V.dofmap.list), MPI.MIN)
        inputs = [fem.Function(batch) for _ in self._inputs]
        pairs = list(
            zip([ufl.TestFunction(V), *self._inputs], [ufl.TestFunction(batch), *inputs], strict=True)
        )

        def of_state(form: ufl.Form, j: int) -> Any:
            return ufl.replace(form, {single: several[j] for single, several in pairs})

        return _kernel([sum(of_state(form, j) for j in range(count)) for form in self._forms], inputs)


def _kernel(forms: Sequence[ufl.Form], inputs: Sequence[fem.Function]) -> Callable[..., Array]:
    first, *others = map(compiled, forms)

    def assemble_rows(*values: Array) -> Array:
        for function, rows in zip(inputs, values, strict=True):
            assign(function, rows.T.ravel())
        return sum(map(assemble, others), assemble(first)).reshape(values[0].shape[::-1]).T

    return assemble_rows
