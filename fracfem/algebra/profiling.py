"""The phases of a run as PETSc events, which `-log_view` lists beside PETSc's own."""

from collections.abc import Callable
from functools import wraps

from petsc4py import PETSc


def logged[**P, T](phase: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Count the calls of a function, and all that they call, under the event `ff<phase>`."""
    event = PETSc.Log.Event(f"ff{phase}")

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def in_event(*args: P.args, **kwargs: P.kwargs) -> T:
            with event:
                return function(*args, **kwargs)

        return in_event

    return decorate
