"""Keeping the cache of compiled forms usable after a run was killed, and where it cannot be written.

FFCx takes a module's `.c` file for a lock, and its `.c.cached` file for the sign that it is ready. A run that
is killed between the two leaves a lock that nobody releases. So whoever compiles also holds a lock of the
system's, which ends with the process, and the next holder clears what it finds unfinished. FFCx has no hook
for this, so three of its functions are wrapped.
"""

import fcntl
import functools
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ffcx.codegeneration import jit

from fracfem.runtime.compiler import require_compiler
from fracfem.runtime.home import is_writable, private_folder

_compilation = threading.local()  # Its `locks` last until the compilation ends.
# FFCx lists the whole cache at each look-up, which takes longer than a small assembly.
_LOADED: dict[tuple[Path, str], tuple[Any, Any]] = {}


def guard_compilation() -> None:
    look_up = jit.get_cached_module

    def lock_and_look_up(module_name: str, object_names: list[str], cache_dir: Path, timeout: int) -> Any:
        if (key := (cache_dir, module_name)) in _LOADED:
            return _LOADED[key]
        # A read-only cache, or a file system without locks, is left to FFCx.
        with suppress(OSError):
            if locks := getattr(_compilation, "locks", None):
                _lock_module(Path(cache_dir) / f"{module_name}.c", timeout, locks)
        objects, module = look_up(module_name, object_names, cache_dir, timeout)
        if objects is not None:
            _LOADED[key] = objects, module
        return objects, module

    jit.get_cached_module = lock_and_look_up
    jit.compile_forms = _guarded(jit.compile_forms)
    jit.compile_expressions = _guarded(jit.compile_expressions)


def _guarded(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the release of locks, a cache that can be written, and a clear error if there is no compiler."""

    @functools.wraps(compile_objects)
    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            with ExitStack() as _compilation.locks:
                return compile_objects(*arguments, **options)
        except Exception:
            # The usual cache is tried first even if it is read-only, since it may hold the form already.
            cache = options.get("cache_dir")
            if cache is None or is_writable(Path(cache)) or cache == private_folder() / "fenics":
                require_compiler()
                raise
        return guarded(*arguments, **options | {"cache_dir": private_folder() / "fenics"})

    return guarded


def _lock_module(source: Path, timeout: float, locks: ExitStack) -> None:
    """Wait for whoever compiles `source`. Unless it is ready then, remove it."""
    ready = source.with_suffix(".c.cached")
    lock = source.with_suffix(".lock")
    if ready.exists():
        return
    source.parent.mkdir(parents=True, exist_ok=True)
    is_foreign = source.exists() and not lock.exists()
    fcntl.flock(locks.enter_context(lock.open("a")), fcntl.LOCK_EX)
    # Another program takes no such lock. It gets the time that FFCx would give it.
    deadline = min(source.stat().st_mtime, time.time()) + timeout if is_foreign else 0
    while time.time() < deadline and not ready.exists():
        time.sleep(0.1)
    if not ready.exists():
        source.unlink(missing_ok=True)
