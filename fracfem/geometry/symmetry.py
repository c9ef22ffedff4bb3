"""Bodies of revolution, which a mesh of the radius x, and perhaps the height y, stands for."""

from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fracfem import checks
from fracfem.checks import Array
from fracfem.parallel import reduce

type Symmetry = Literal["cylindrical", "spherical"] | None

# The power of r in the weight of every integral.
POWER: dict[Symmetry, int] = {None: 0, "cylindrical": 1, "spherical": 2}
# A radius below this fraction of its cell's radial extent is 0 but for rounding.
_ON_AXIS = 1e-8
# Files in single precision put nodes of the axis this far to its wrong side, as a fraction of the radius.
_PAST_AXIS = 1e-6


def swept(symmetry: Symmetry, radius: Any) -> Any:
    """2πr or 4πr²: the circle or sphere that a point stands for. `radius` is an array, or UFL."""
    return 2 * np.pi * radius if symmetry == "cylindrical" else 4 * np.pi * radius**2


def is_on_axis(radii: Array, cell_radii: Array) -> NDArray[np.bool_]:
    """For entities with these `radii` (entity, vertex), in cells with these `cell_radii` (entity, node)."""
    return radii.max(axis=1) <= _ON_AXIS * np.ptp(cell_radii, axis=1)


def check_symmetry(symmetry: Symmetry, mesh: Mesh) -> None:
    checks.choice("symmetry", symmetry, POWER)
    if symmetry is None:
        return
    if mesh.geometry.dim > (2 if symmetry == "cylindrical" else 1):
        coordinates = (
            "the radius x, or of x and the height y" if symmetry == "cylindrical" else "the radius x"
        )
        raise ValueError(
            f"symmetry={symmetry!r} needs a mesh of {coordinates}, but this one has "
            f"{mesh.geometry.dim} coordinates."
        )
    radii = mesh.geometry.x[:, 0]
    below, above = reduce(mesh.comm, [-radii.min(initial=0), radii.max(initial=0)], MPI.MAX)
    if below > _PAST_AXIS * above or above == 0:
        raise ValueError(
            f"With symmetry={symmetry!r}, x is the radius, but the mesh runs from x = {0 - below:g} to "
            f"{above:g}. Mesh only the side x ≥ 0."
        )
