"""Make the meshes in this folder: `pip install gmsh`, then `python meshes/make_meshes.py`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh

occ = gmsh.model.occ


@contextmanager
def saved_as(name: str, dim: int) -> Iterator[None]:
    """Mesh and save the model that the block builds."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        yield
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(Path(__file__).with_name(name)))
    finally:
        gmsh.finalize()


def name_groups(dim: int, **groups: list[int]) -> None:
    occ.synchronize()
    for number, (name, entities) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(dim, entities, number, name)


def set_cell_size(formula: str) -> None:
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", formula)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)


def l_shape() -> None:
    """(−1, 1)² less the quadrant x > 0, y < 0, graded towards the re-entrant corner."""
    corners = [occ.addPoint(x, y, 0) for x, y in [(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]]
    sides = [occ.addLine(start, end) for start, end in zip(corners, corners[1:] + corners[:1], strict=True)]
    name_groups(2, domain=[occ.addPlaneSurface([occ.addCurveLoop(sides)])])
    name_groups(1, outer=sides[2:], notch=sides[:2])
    set_cell_size("Min(0.06, 0.01 + 0.1 * Sqrt(x^2 + y^2))")


def cell() -> None:
    """An adherent cell in micrometres. The nucleus is a hole, and the bleach spot is centred on (4.5, 0)."""
    outline = []
    for step in range(48):
        angle = 2 * math.pi * step / 48
        radius = 9.5 + math.cos(2 * angle) + 0.6 * math.sin(3 * angle) + 0.3 * math.cos(5 * angle)
        outline.append(occ.addPoint(radius * math.cos(angle), radius * math.sin(angle), 0))
    membrane = occ.addSpline([*outline, outline[0]])
    nucleus = occ.addEllipse(-3, 0.5, 0, 3.5, 2.5)
    rim = occ.addCircle(4.5, 0, 0, 2)
    loops = [occ.addCurveLoop([curve]) for curve in (membrane, nucleus, rim)]
    name_groups(2, cytoplasm=[occ.addPlaneSurface(loops)], spot=[occ.addPlaneSurface(loops[2:])])
    name_groups(1, membrane=[membrane], nucleus=[nucleus])
    set_cell_size("Min(0.45, Max(0.13, 0.13 + 0.12 * (Sqrt((x - 4.5)^2 + y^2) - 2.3)))")


def tablet() -> None:
    """The eighth x, y, z ≥ 0 of a round tablet in millimetres: 10 across, 4 high, with a coat of 0.4."""
    whole = occ.addCylinder(0, 0, 0, 0, 0, 2, 5, angle=math.pi / 2)
    inside = occ.addCylinder(0, 0, 0, 0, 0, 1.6, 4.6, angle=math.pi / 2)
    volumes, (_, [core]) = occ.fragment([(3, whole)], [(3, inside)])
    name_groups(3, core=[core[1]], coating=[tag for dim, tag in volumes if (dim, tag) != core])
    faces = [tag for _, tag in gmsh.model.getBoundary(volumes, oriented=False)]
    cuts = [face for face in faces if min(occ.getCenterOfMass(2, face)) < 1e-6]
    name_groups(2, surface=[face for face in faces if face not in cuts], symmetry=cuts)
    set_cell_size("0.235 + 0.45 * Max(0, Min(4.6 - Sqrt(x^2 + y^2), 1.6 - z))")


if __name__ == "__main__":
    for build, dim in [(l_shape, 2), (cell, 2), (tablet, 3)]:
        with saved_as(f"{build.__name__}.msh", dim):
            build()
