"""Ending all ranks when one fails. Left alone, the others would wait in their next collective call."""

import atexit
import sys
import threading
import time
from types import CodeType, TracebackType

from mpi4py import MPI

# The seconds that a failing rank waits for the others to reach the same failure.
_WAIT_FOR_RANKS = 3.0
# The seconds before an abort, since the launcher drops output that it has not forwarded yet.
_WAIT_FOR_OUTPUT = 0.2
# The largest tag that every MPI allows, and so the least likely to be the user's.
_FAILING_TAG = 32767
# The ids of sys.monitoring that are not meant for debuggers and profilers.
_UNRESERVED_TOOLS = (3, 4)


def abort_on_uncaught_errors() -> None:
    report = sys.excepthook
    world = MPI.COMM_WORLD

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        # Most errors occur on all ranks. The lowest then ends the job before the others repeat its message.
        if world.rank > 0:
            time.sleep(_WAIT_FOR_RANKS * (1 + world.rank / world.size))
        try:
            report(kind, error, trace)
        finally:
            _abort(1)

    sys.excepthook = report_and_abort


def abort_on_lone_exits() -> None:
    """A `SystemExit` passes no hook, and `atexit` gets no status. So note when it leaves the last frame."""
    monitoring = sys.monitoring
    tool = next((tool for tool in _UNRESERVED_TOOLS if monitoring.get_tool(tool) is None), None)
    if tool is None:
        return
    status = 0

    def on_unwind(code: CodeType, offset: int, error: BaseException) -> None:
        nonlocal status
        is_last = isinstance(error, SystemExit) and sys._getframe(1).f_back is None
        if is_last and threading.current_thread() is threading.main_thread():
            given = getattr(error, "code", None)
            status = given if isinstance(given, int) else int(given is not None)

    def on_exit() -> None:
        if status and not MPI.Is_finalized() and not _neighbour_fails_too():
            _abort(status)

    monitoring.use_tool_id(tool, "fracfem")
    monitoring.register_callback(tool, monitoring.events.PY_UNWIND, on_unwind)
    monitoring.set_events(tool, monitoring.events.PY_UNWIND)
    atexit.register(on_exit)


def _neighbour_fails_too() -> bool:
    """Each failing rank tells the next in a ring. If all fail, each is told, and the job ends as usual."""
    world = MPI.COMM_WORLD
    requests = [
        world.Isend(b"", (world.rank + 1) % world.size, _FAILING_TAG),
        world.Irecv(bytearray(), (world.rank - 1) % world.size, _FAILING_TAG),
    ]
    deadline = time.monotonic() + _WAIT_FOR_RANKS
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _abort(status: int) -> None:
    try:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(_WAIT_FOR_OUTPUT)
    finally:
        MPI.COMM_WORLD.Abort(status)
