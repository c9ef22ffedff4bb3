"""Noticing that the user's objects have changed since a run read them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from fracfem import diagnostics
from fracfem.assembly.trace import DataTrace
from fracfem.checks import Array
from fracfem.model.data import Piece
from fracfem.model.problem import data_of
from fracfem.parallel import reduce
from fracfem.space.system import System

_TRACED_AT = np.array([0.37, 1])  # Shares of the run. The first is odd, to miss the zeros of periodic data.
_SAME_TRACE = 1e-12  # The ranks' sums may be added in another order.


class Trace:
    """What the Python functions among some pieces give now. A closure may later give something else."""

    def __init__(self, system: System, final_time: float, pieces: list[Piece]) -> None:
        self._trace = DataTrace(system.domain, system.data, pieces)
        self._times = final_time * _TRACED_AT
        self._kept = self._trace(self._times) if self._trace and final_time > 0 else None

    def has_changed(self) -> bool:
        if self._kept is None:
            return False
        return not np.allclose(self._trace(self._times), self._kept, rtol=_SAME_TRACE, atol=0)


class Values:
    """What the `Constant`s and `Function`s of a system's problem hold now, those of its reaction included."""

    def __init__(self, system: System, with_initial: bool) -> None:
        self._comm = system.comm
        problem = system.problem
        data = data_of(problem)
        pieces = [*data.loads, *data.coefficients, *data.capacity]
        pieces += [*data.initial, *data.initial_rate] if with_initial else []
        expressions = [piece.value for piece in pieces if piece.is_ufl]
        constants = [constant for each in expressions for constant in extract_constants(each)]
        functions = [function for each in expressions for function in extract_coefficients(each)]
        if system.nonlinear:
            constants = constants + system.nonlinear.constants
            functions = functions + system.nonlinear.functions
        # The arrays are views, so their owners are kept too.
        self._constants = list(dict.fromkeys(constants))
        self._functions = list(dict.fromkeys(functions))
        self._live = [c.value for c in self._constants] + [f.x.array for f in self._functions]
        self.keep()

    def keep(self) -> None:
        self._kept = [array.copy() for array in self._live]

    def have_changed(self) -> bool:
        pairs = zip(self._live, self._kept, strict=True)
        is_same = all(np.array_equal(live, kept, equal_nan=True) for live, kept in pairs)
        return bool(self._live) and not reduce(self._comm, is_same, MPI.MIN)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the kept values back while the block runs."""
        if not self.have_changed():
            yield
            return
        current = [array.copy() for array in self._live]
        self._set(self._kept)
        try:
            yield
        finally:
            self._set(current)

    def _set(self, values: Iterable[Array]) -> None:
        for live, value in zip(self._live, values, strict=True):
            live[...] = value


class LoopWatch:
    """Warns once if the body of an `evolve` loop sets data, as it would in a DOLFINx time loop.

    A method that `follows_functions` calls those of time as it goes, and never ahead, so they may change.
    """

    def __init__(self, system: System, final_time: float, follows_functions: bool) -> None:
        data = system.data
        pieces = [*data.loads, *data.coefficients]
        self._trace = Trace(
            system,
            final_time,
            [piece for piece in pieces if not (follows_functions and piece.varies_in_time)],
        )
        self._values = Values(system, with_initial=False)
        self._has_warned = False

    def check(self, t: float) -> None:
        if not self._has_warned and (self._values.have_changed() or self._trace.has_changed()):
            self._has_warned = True
            diagnostics.warn(
                f"The problem's data were changed inside the evolve loop, before t = {t:g}. The run reads "
                "them at its start, and need not follow a change. Give their course in time instead: "
                "Separable(lambda t: ..., datum), Table(times, values) or lambda x, t: ...",
                UserWarning,
            )
