"""Exceptions in Python functions that PETSc calls."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def reraising_callback_errors() -> Iterator[None]:
    """Raise the exception of a callback as itself.

    petsc4py makes it the cause of a `PETSc.Error`, even a KeyboardInterrupt. That would pass for a failed
    solve, from which a caller may recover.
    """
    try:
        yield
    except PETSc.Error as error:
        if (original := error.__cause__) is None:
            raise
        raise original from original.__cause__
