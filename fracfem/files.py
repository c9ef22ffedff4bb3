"""Writing files so that a crash never leaves half of one."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def atomically(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """Write beside `path`, and rename when done. `durable` waits for the disk, to outlast a power cut."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Create the folder of `path`, and make sure that a file can be written there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent) as file:
            file.write(b"0")
    except OSError as error:
        raise OSError(error.errno, f"Cannot write to the folder {path.parent}: {error.strerror}") from None
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
