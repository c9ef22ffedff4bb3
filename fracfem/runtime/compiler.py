"""Finding the C compiler that turns forms into code."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path


def _command() -> list[str]:
    """The command that setuptools will run."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def use_compiler_beside_python() -> None:
    """A conda environment brings its own compiler, which is on PATH only once it has been activated."""
    name, *flags = _command()
    beside = shutil.which(name, path=Path(sys.base_prefix, "bin"))
    is_conda = Path(sys.base_prefix, "conda-meta").is_dir()
    if is_conda and beside and not os.environ.get("CC") and shutil.which(name) != beside:
        os.environ["CC"] = shlex.join([beside, *flags])


def require_compiler() -> None:
    """Raise if a part that every compilation needs is missing."""
    name = _command()[0]
    if shutil.which(name) is None:
        raise RuntimeError(
            f"DOLFINx compiles its forms with {name}, which is not on PATH. Install it (apt-get install "
            "gcc), activate the environment or load the module that has it, or name another compiler in CC."
        ) from None
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise RuntimeError(
            "DOLFINx compiles its forms against Python's C headers, which are missing. On Debian or Ubuntu: "
            "apt-get install python3-dev."
        ) from None
