"""Reading meshes of 1e5 and 1e6 cells: how the time grows, and what the checks of conformity add."""

import tempfile
import time
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
from common import report

import fracfem as ff
from fracfem.geometry.readers import serial_mesh


def write(stem, domain):
    """The mesh as Gmsh 2.2 and as Abaqus, with two regions."""
    x, cells = domain.mesh.geometry.x, domain.mesh.geometry.dofmaps[0] + 1
    code, name = {3: (2, "DC2D3"), 4: (4, "DC3D4")}[cells.shape[1]]
    nodes = [f"{number} {a!r} {b!r} {c!r}" for number, (a, b, c) in enumerate(x.tolist(), 1)]
    rows, half = list(map(" ".join(["{}"] * cells.shape[1]).format, *cells.T.tolist())), len(cells) // 2
    gmsh = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(x)), *nodes, "$EndNodes"]
    gmsh += ["$Elements", str(len(rows))]
    gmsh += [f"{number} {code} 2 {1 + (number > half)} 1 {row}" for number, row in enumerate(rows, 1)]
    stem.with_suffix(".msh").write_text("\n".join([*gmsh, "$EndElements", ""]))
    tables = ["\n".join(nodes), "\n".join(f"{number} {row}" for number, row in enumerate(rows, 1))]
    stem.with_suffix(".inp").write_text(
        "*Node\n{}\n*Element, type={name}\n{}\n".format(
            *(each.replace(" ", ", ") for each in tables), name=name
        )
        + f"*Elset, elset=a, generate\n1, {half}\n*Elset, elset=b, generate\n{half + 1}, {len(rows)}\n"
    )
    return len(rows)


def seconds(path):
    """The processor time of `read_mesh`, and of the checks within it."""
    checking, search = [], serial_mesh.conformity_warnings

    def timed_search(*arguments):
        started = time.process_time()
        messages = search(*arguments)
        checking.append(time.process_time() - started)
        return messages

    with mock.patch.object(serial_mesh, "conformity_warnings", timed_search):
        started = time.process_time()
        ff.read_mesh(path, MPI.COMM_SELF)
        return time.process_time() - started, *checking


with tempfile.TemporaryDirectory() as folder:
    for shape, make, sizes in [
        ("triangles", ff.unit_square, (224, 708)),
        ("tetrahedra", ff.unit_cube, (26, 56)),
    ]:
        stems = Path(folder, "small"), Path(folder, "large")
        few, many = (write(stem, make(size)) for stem, size in zip(stems, sizes, strict=True))
        for suffix in (".msh", ".inp"):
            small, large = (stem.with_suffix(suffix) for stem in stems)
            seconds(small)  # It loads the reader.
            # The best of several short runs would flatter them beside one long run, so take their mean,
            # and let them surround it.
            short = [seconds(small)[0] for _ in range(2)]
            long, checks = seconds(large)
            short += [seconds(small)[0] for _ in range(2)]
            what = f"{many} {shape} from {suffix} in {long:.1f} s"
            report(f"{what}, over a tenth as many", long / np.mean(short) * 10 * few / many, at_most=12)
            report(f"{what}, share that the checks add", checks / (long - checks), at_most=0.1)
