"""What the outputs of one run share."""

from dolfinx import fem

from fracfem.checks import Array
from fracfem.integrators.trajectory import Trajectory
from fracfem.model.boundary import Dirichlet
from fracfem.model.quantities import Flux, Quantity
from fracfem.results.changes import Trace, Values
from fracfem.results.observers import Observer, observer
from fracfem.results.tables import GrowingTables
from fracfem.space.system import System

_MOST_OBSERVERS = 32  # Each holds a vector.


def _require_unchanged(trace: Trace) -> None:
    """Boundary values and fluxes call the user's functions again, which by then may give other values."""
    if trace.has_changed():
        raise ValueError(
            "A function in the problem's data has changed since the solve, perhaps through a loop "
            "variable. Bind that variable, as in lambda t, k=k: k * t, or observe before it changes."
        )


class RunContext:
    def __init__(self, system: System, times: Array) -> None:
        self.system = system
        self.times = times
        self.resumed = False
        self.tables = GrowingTables()
        self._observers: dict[Quantity, Observer] = {}
        self.values = Values(system, with_initial=True)
        data = system.data
        values = [piece for part in data.boundary if part.kind is Dirichlet for piece in part.value]
        self._lifting = Trace(system, times[-1], [piece for piece in values if piece.varies_in_time])
        on_boundary = [piece for part in data.boundary for piece in (*part.value, *part.coefficient)]
        varying = [piece for piece in (*data.source, *data.coefficients) if piece.varies_in_time]
        self._fluxes = Trace(system, times[-1], [*on_boundary, *data.velocity, *varying])

    def field(self, state: Array, t: float) -> fem.Function:
        _require_unchanged(self._lifting)
        return self.system.function(state, t)

    def observe(self, quantity: Quantity, trajectory: Trajectory, times: Array) -> Array:
        _require_unchanged(self._fluxes if isinstance(quantity, Flux) else self._lifting)
        with self.values.restored():
            return self._observer(quantity)(trajectory, times)

    def _observer(self, quantity: Quantity) -> Observer:
        if not isinstance(quantity, Quantity) or quantity not in self._observers:
            if len(self._observers) >= _MOST_OBSERVERS:
                del self._observers[next(iter(self._observers))]
            self._observers[quantity] = observer(self.system, quantity, self.times)
        return self._observers[quantity]
