"""XDMF, MED, STL and PLY: meshio parses them, and what it would pass over is checked.

Each format's own reader is called, because `meshio.read` exits the process when it fails.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
from dolfinx.cpp.io import perm_vtk
from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from fracfem.geometry.cells import Indices
from fracfem.geometry.domain import Name
from fracfem.geometry.readers import limits
from fracfem.geometry.readers.cell_data import grouped
from fracfem.geometry.readers.contents import Block, Contents, reordered, rows_by_tag, unsupported
from fracfem.geometry.readers.text import are_whole, as_file, as_text, decode, without_byte_order_mark
from fracfem.geometry.readers.through_vtk import contents_by_vtk

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
_REFUSED = {"wedge": "prisms", "pyramid": "pyramids", "polygon": "polygons", "polyhedron": "polyhedra"}
_XDMF_SPELLINGS = {kind.lower(): kind for kind in [*xdmf_to_meshio_type, "Mixed"]}
# The bytes in the header of a binary STL file, which ends in the count of triangles.
_STL_HEADER = 84
# The bytes of each triangle there: a normal, three corners and an attribute.
_STL_RECORD = 50


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """On a damaged file, meshio may raise anything, often with no message."""
    try:
        # It reads the text of an ASCII STL file as a count, which overflows.
        with np.errstate(all="ignore"):
            yield
    except FileNotFoundError:
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {error}".rstrip(":. ")
        raise ValueError(f"it is truncated, damaged or an unsupported kind of {kind} ({detail}).") from error


def _block(cells: meshio.CellBlock) -> Block:
    family = cells.type.rstrip("0123456789")
    if family not in _SHAPES:
        raise unsupported(_REFUSED.get(family, f"cells of type {cells.type}"))
    nodes = cells.data[:, None] if cells.data.ndim == 1 else cells.data
    if not are_whole(nodes):
        raise ValueError("it is damaged: a cell has a node number that is not whole.")
    return reordered(_SHAPES[family], nodes.astype(np.int64), perm_vtk)


def _contents(meshes: list[meshio.Mesh]) -> Contents:
    """The contents of meshes that share their points."""
    parts = [
        (_block(cells), {name: np.asarray(values[index]) for name, values in mesh.cell_data.items()})
        for mesh in meshes
        for index, cells in enumerate(mesh.cells)
    ]
    return grouped(meshes[0].points, parts)


def read_xdmf(path: Path) -> Contents:
    """The first grid, and the tags that DOLFINx writes as further grids on the same points."""
    with _parsing("XDMF"):
        root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry[DataItem]")]
    if not geometries:
        raise ValueError("it must hold one mesh, but holds 0.")
    meshes = []
    for grid in grids:
        # meshio reads only a document of one grid.
        document = ElementTree.Element("Xdmf")
        single = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
        single.extend(grid.findall("Geometry[DataItem]") or geometries[:1])
        single.extend([*grid.findall("Topology"), *grid.findall("Attribute[@Center='Cell']")])
        for topology in single.iterfind("Topology"):
            # XDMF ignores case, and DOLFINx writes PolyLine where meshio expects Polyline.
            kind = topology.attrib.pop("Type", None) or topology.get("TopologyType", "")
            topology.set("TopologyType", _XDMF_SPELLINGS.get(kind.lower(), kind))
        for item in single.iterfind(".//DataItem[@Format='XML']"):
            # The default of single precision would drop digits that the text has.
            item.set("Precision", "8")
        for item in single.iterfind("Attribute/DataItem[@Format='XML']"):
            # DOLFINx gives its tags no type, and the default is Float.
            has_type = "NumberType" in item.attrib or "DataType" in item.attrib
            if not has_type and re.fullmatch(r"[-\d\s]*", item.text or ""):
                item.set("NumberType", "Int")
        with _parsing("XDMF"):
            meshes.append(XdmfReader(path).read_xdmf3(document))
        if not np.array_equal(meshes[-1].points, meshes[0].points, equal_nan=True):
            raise ValueError(f"it must hold one mesh, but holds {len(geometries)}.")
        meshes[-1].points = meshes[0].points
    contents = _contents(meshes)
    contents.left_out |= {item.get("Name", ""): "XDMF sets are not read" for item in root.iter("Set")}
    return contents


def read_med(path: Path) -> Contents:
    """Each node and element is of one family, and each family lists the groups that it is in."""
    copy = io.BytesIO()
    with _parsing("MED"), h5py.File(path) as source, h5py.File(copy, "w") as target:
        # meshio fails on families with no group or with accents, on elements with no family, and on some
        # fields. So it gets the mesh alone, and the names are looked up here.
        source.copy("ENS_MAA", target)
        families: dict[tuple[bool, int], list[str]] = {}

        def note_family(where: str, item: h5py.HLObject) -> None:
            if "FAS/" in where and "NUM" in item.attrs and "GRO" in item:
                names = (row.tobytes().split(b"\0")[0].strip() for row in item["GRO/NOM"][()])
                families["/NOEUD/" in where, int(item.attrs["NUM"])] = list(map(decode, names))

        source.visititems(note_family)
        paths: list[str] = []
        target.visit(paths.append)
        for where in paths:
            if where.endswith("/FAS"):
                del target[where]
            elif where.endswith("/NOD") and "FAM" not in target[where].parent:
                nodes = target[where]
                nodes.parent["FAM"] = np.zeros(min(nodes.attrs["NBR"], nodes.size), int)
        for name in target["ENS_MAA"]:
            target.create_group(f"FAS/{name}")
    kinds = {where.split("/")[-2] for where in paths if where.endswith("/NOD")}
    if unknown := kinds - set(meshio.med._med.med_to_meshio_type):
        raise ValueError(f"it has elements of MED type {unknown.pop()}, which meshio does not read.")
    with _parsing("MED"):
        mesh = meshio.med.read(copy)

    def groups(tags: Indices, of_nodes: bool) -> dict[Name, Indices]:
        members: dict[Name, list[Indices]] = defaultdict(list)
        for tag, rows in rows_by_tag(tags).items():
            for name in families.get((of_nodes, tag), [] if families or of_nodes or not tag else [tag]):
                members[name].append(rows)
        return {name: np.concatenate(parts) for name, parts in members.items()}

    contents = Contents(mesh.points, [_block(cells) for cells in mesh.cells])
    for block, tags in zip(contents.blocks, mesh.cell_data.get("cell_tags", []), strict=True):
        block.groups = groups(tags, False)
    contents.node_sets = groups(mesh.point_data.get("point_tags", np.empty(0, int)), True)
    contents.left_out = {name: "it is empty" for names in families.values() for name in names}
    return contents


def read_stl(path: Path) -> Contents:
    """Triangles are joined where their corners coincide. Each named solid is a region."""
    data = path.read_bytes()
    solids = []
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    if len(data) != _STL_HEADER + _STL_RECORD * count:
        text = as_text(data).strip()
        if not re.match(r"(?i)\s*endsolid", text.rpartition("\n")[2]):
            raise ValueError(
                "it is truncated or damaged: it neither ends with endsolid nor has the size of its count."
            )
        _, *parts = re.split(r"(?im)^[ \t]*solid\b(.*)", text)
        bodies = [re.sub(r"(?m)^\s*endsolid.*", "", body.lower()) for body in parts[1::2]]
        solids = [
            (name.strip(), body.count("endfacet")) for name, body in zip(parts[::2], bodies, strict=True)
        ]
        count = sum(size for _, size in solids)
        data = "\n".join(["solid", *bodies, "endsolid"]).encode()
        data = re.sub(rb"\n\s+", b"\n", data)  # meshio fails on blank lines.
    with as_file(data, ".stl") as copy, _parsing("STL"):
        mesh = meshio.stl.read(copy)
    triangles = mesh.get_cells_type("triangle").astype(np.int64)
    if len(triangles) != count:
        raise ValueError(f"it is damaged: it has {count} facets, but corners for {len(triangles)}.")
    # Rounding leaves triangles with two corners in one place, which have no area and join nothing.
    proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    block = Block("triangle", triangles[proper])
    if solids:
        names, tags = np.unique([name for name, _ in solids], return_inverse=True)
        rows = rows_by_tag(np.repeat(tags, [size for _, size in solids])[proper])
        block.groups = {str(names[tag]): members for tag, members in rows.items() if names[tag]}
    return Contents(mesh.points, [block])


def read_ply(path: Path) -> Contents:
    """meshio keeps double precision and the faces' properties. VTK reads the files that meshio cannot."""
    data = without_byte_order_mark(path.read_bytes())
    header, end, body = data.partition(b"end_header")
    faces = re.search(rb"element face (\d{1,30})\s+((?:(?:property|comment).*\n)*)", header)
    if not end or not faces:
        raise ValueError("it is truncated, or is not a PLY file with faces.")
    count = sum(map(int, re.findall(rb"element \w+ (\d{1,30})", header)))
    limits.require(count, limits.ELEMENTS, "vertices and faces, by its own counts")
    if count > len(body.strip()):
        raise ValueError(f"it is truncated or damaged: it is too short for {count} vertices and faces.")
    properties = [decode(name) for name in re.findall(rb"property .* (\S+)", faces[2])]
    contents = None
    with as_file(re.sub(rb"\bvertex_index\b", b"vertex_indices", data, count=1), ".ply") as copy:
        # In a binary file, meshio takes a second property of faces for more faces.
        if b"format ascii" in header or len(properties) == 1:
            with suppress(ValueError), _parsing("PLY"):
                contents = _contents([meshio.ply.read(copy)])
        if contents is None:
            contents = contents_by_vtk("PLY", "vtkIOPLY.vtkPLYReader", copy)
            lost = [name for name in properties if not name.startswith("vertex_ind")]
            contents.left_out = dict.fromkeys(
                lost, "properties of faces are read only from ASCII, of one shape"
            )
    if sum(len(block.nodes) for block in contents.blocks) != int(faces[1]):
        raise ValueError(f"it is truncated or damaged: not all of its {int(faces[1])} faces can be read.")
    return contents
