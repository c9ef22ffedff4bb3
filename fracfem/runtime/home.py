"""Running where the home folder is read-only, closed or missing, as on compute nodes and in containers."""

import os
import stat
import tempfile
from pathlib import Path


def private_folder() -> Path:
    """A folder of this user's among the temporary files. Later runs find it again."""
    remedy = "Set XDG_CACHE_HOME to a folder that you can write to."
    try:
        folder = Path(tempfile.gettempdir(), f"fracfem-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError as error:
        raise OSError(
            f"Compiled forms can be kept neither at home nor elsewhere: {error}. {remedy}"
        ) from None
    # Code is loaded from here, so nobody else may be able to put any in.
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or is_shared:
        raise OSError(f"Compiled forms cannot be kept at home, and {folder} is not yours alone. {remedy}")
    return folder


def is_writable(folder: Path) -> bool:
    """Found by trying, since permissions tell nothing of a full quota."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"0")
    except OSError:
        return False
    return True


def replace_unreadable_home() -> None:
    """DOLFINx and FFCx look for their settings at home. They allow for a missing file, and nothing else."""
    try:
        home = Path.home()
    except RuntimeError:  # There is no HOME, and the user has no account here.
        home = private_folder()
        os.environ["HOME"] = str(home)
    try:
        Path(os.environ.get("XDG_CONFIG_HOME", home / ".config"), "dolfinx").stat()
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(private_folder())
