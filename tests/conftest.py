import inspect
import locale
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import sitecustomize  # noqa: F401

# Tests run side by side, and most are too small to gain from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# MPICH's ranks spin while they wait, which starves the others when there are more ranks than cores.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "1")
with suppress(OSError):  # They then sleep instead, and by default Linux wakes them 50 µs late.
    Path("/proc/self/timerslack_ns").write_text("1000")

import fracfem  # noqa: F401  # Loads MPI, which must come before any test imports DOLFINx.

_FOLDER = Path(__file__).parent
_ENCODING = locale.setlocale(locale.LC_CTYPE)


def pytest_runtest_teardown():
    """Some old libraries reset the locale, and with it the encoding of text files."""
    locale.setlocale(locale.LC_CTYPE, _ENCODING)


def pytest_collection_modifyitems(items):
    """Mark the tests that start a program, themselves or through a helper or fixture of the tests."""
    for item in items:
        fixtures = [getattr(item.module, name, None) for name in item.fixturenames]
        if any(map(_starts_a_program, [item.function, *filter(callable, fixtures)])):
            item.add_marker("subprocess")


@cache
def _starts_a_program(function):
    pending = [inspect.unwrap(function)]
    seen = set()
    while pending:
        each = pending.pop()
        if inspect.isfunction(each) and each not in seen and _FOLDER in Path(inspect.getfile(each)).parents:
            seen.add(each)
            names = set(re.findall(r"\w+(?=[.(])", inspect.getsource(each)))
            if "subprocess" in names:
                return True
            pending += [each.__globals__.get(name) for name in names]
    return False
