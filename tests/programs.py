"""Running the docs' snippets and the demos, today's or released ones."""

import contextlib
import ctypes.util
import os
import re
import shutil
import sys
import warnings

from support import mpirun, run_code


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run_snippets(page, meshes, folder):
    """Run a page's snippets as one program in `folder`, with warnings as errors."""
    shutil.copytree(meshes, folder / "meshes")
    strict = "import warnings; warnings.simplefilter('error', UserWarning)"
    code = "\n".join([strict, *snippets(page)])
    # Only a new process shows whether a first program starts and ends well, or imports MPI in time.
    if page.name == "README.md" or re.search(r"(import|from) (dolfinx|petsc4py|mpi4py)", code):
        run_code(1, code, cwd=folder)
    else:
        with contextlib.chdir(folder), warnings.catch_warnings():
            exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


def run_demo(demo, folder, says, files, ranks):
    """The demo must print something that matches `says` once, and write a series and these files."""
    result = mpirun(ranks, demo, "--output", folder)
    assert len(re.findall(says, result.stdout, re.DOTALL)) == 1
    assert all((folder / name).stat().st_size for name in ["u.pvd", *files])


def assert_picture(path, output):
    """A demo may say "No picture" only on a machine without OpenGL, and never in CI."""
    has_opengl = (
        sys.platform != "linux"
        or os.environ.get("DISPLAY")
        or any(map(ctypes.util.find_library, ["OSMesa", "EGL_mesa", "EGL_nvidia"]))
    )
    if has_opengl or os.environ.get("CI") or "No picture" not in output:
        assert "No picture" not in output
        assert path.read_bytes().startswith(b"\x89PNG")
