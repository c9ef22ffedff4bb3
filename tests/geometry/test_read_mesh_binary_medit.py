"""Binary Medit files, packed here as libMeshb lays them out."""

import struct

import numpy as np
import pytest

import fracfem as ff

VERTICES = 4
TRIANGLES = 6
CORNERS = 13
CUBIC_TRIANGLES = 90
SQUARE = [
    (VERTICES, "rri", [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]),
    (CORNERS, "i", [(1,), (3,)]),
    (TRIANGLES, "iiii", [(1, 2, 3, 5), (1, 3, 4, 7)]),
]


def packed(sections, version=2, order="<"):
    integer = "q" if version == 4 else "i"
    real = "f" if version == 1 else "d"
    offset = "q" if version >= 3 else "i"
    bodies = [(3, struct.pack(order + "i", 2))]  # The dimension.
    for keyword, fields, rows in sections:
        layout = order + fields.replace("i", integer).replace("r", real)
        table = b"".join(struct.pack(layout, *row) for row in rows)
        bodies.append((keyword, struct.pack(order + integer, len(rows)) + table))
    data = struct.pack(order + "ii", 1, version)
    for keyword, body in bodies:
        following = len(data) + struct.calcsize(order + "i" + offset) + len(body)
        data += struct.pack(order + "i" + offset, keyword, following) + body
    return data + struct.pack(order + "i", 54)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_version_is_read_and_other_sections_are_skipped_in_silence(tmp_path, capfd, version, order):
    (tmp_path / "square.meshb").write_bytes(packed(SQUARE, version, order))
    domain = ff.read_mesh(tmp_path / "square.meshb")
    assert {name: len(cells) for name, cells in domain.regions.items()} == {5: 1, 7: 1}
    assert domain.diameter == pytest.approx(np.sqrt(5))
    assert capfd.readouterr() == ("", "")


def test_cells_that_cannot_be_read_are_not_skipped(tmp_path):
    (tmp_path / "curved.meshb").write_bytes(packed([*SQUARE, (CUBIC_TRIANGLES, "i" * 11, [range(11)])]))
    with pytest.raises(ValueError, match="it has TrianglesP3"):
        ff.read_mesh(tmp_path / "curved.meshb")


def test_a_file_that_is_cut_anywhere_is_refused(tmp_path):
    data = packed(SQUARE)
    for length in range(1, len(data)):
        (tmp_path / "cut.meshb").write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            ff.read_mesh(tmp_path / "cut.meshb")
