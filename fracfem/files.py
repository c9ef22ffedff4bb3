"""Writing files so that a crash never leaves half of one."""

import fcntl
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any error of the system, such as a full disk."""
    try:
        yield
    except OSError as error:
        if "Cannot write" in str(error):
            raise
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from None


def target(path: Path) -> Path:
    """The file that writing to `path` changes. A symbolic link stays as it is."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which a rename would destroy."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _is_at_path(file: BinaryIO, path: Path) -> bool:
    """Whether `path` still leads to this open file."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def remove_if_abandoned(partial: Path) -> None:
    """Remove a partial file that a killed process has left. One that is being written is locked."""
    # NFS locks only what is open for writing, but the file may have been left read-only.
    with suppress(OSError), partial.open("r+b" if os.access(partial, os.W_OK) else "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if _is_at_path(file, partial):
            partial.unlink()


@contextmanager
def partial_file(final: Path) -> Iterator[BinaryIO]:
    """A new hidden file beside `final`, which no other process uses. It is removed unless it was renamed."""
    for attempt in itertools.count():
        number = f".{attempt}" if attempt else ""
        partial = final.with_name(f".{final.name}{number}.partial")
        remove_if_abandoned(partial)
        try:
            file = partial.open("xb")
        except FileExistsError:
            continue
        with file:
            with suppress(OSError):  # Some file systems have no locks.
                fcntl.flock(file, fcntl.LOCK_EX)
            if not _is_at_path(file, partial):  # Before the lock, another process took it for abandoned.
                continue
            try:
                with suppress(OSError):  # The file may be new, or its file system may have no permissions.
                    shutil.copymode(final, partial)
                yield file
            finally:
                if _is_at_path(file, partial):
                    partial.unlink()
            return


@contextmanager
def atomically(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """Write beside `path`, and rename when done. `durable` waits for the disk, to outlast a power cut."""
    if _is_stream(path):
        with writing(path), path.open("wb") as stream:
            yield stream
        return
    final = target(path)
    with writing(path), partial_file(final) as file:
        yield file
        file.flush()
        if durable:
            os.fsync(file.fileno())
        # NFS reports a full disk only at a close. Closing the file itself would release its lock.
        os.close(os.dup(file.fileno()))
        os.replace(file.name, final)


def write_file(path: Path, content: bytes) -> None:
    """Write a whole file atomically, and create its folder."""
    require_writable(path)
    with atomically(path) as file:
        file.write(content)


def append(path: Path, content: bytes) -> None:
    """Add all of `content` to the end of a file, or none of it."""
    with writing(path):
        size = path.stat().st_size
        try:
            with path.open("ab") as file:
                file.write(content)
        except BaseException:
            if path.is_file():
                os.truncate(path, size)
            raise


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until no other process holds this lock on the folder, if its file system has such locks."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def require_writable(path: Path) -> None:
    """Create the folder of `path`, and make sure that a file can be written there."""
    if _is_stream(path):
        return
    folder = target(path).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"0")
    except OSError as error:
        raise OSError(error.errno, f"Cannot write to the folder {folder}: {error.strerror}") from None
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
