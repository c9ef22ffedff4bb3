"""The sections of a Gmsh file, and the numbers in them, in ASCII or binary."""

import re

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fracfem.checks import Array
from fracfem.geometry.cells import Indices
from fracfem.geometry.readers.text import are_whole, has_only_digits, numbers_in

_HEADING = re.compile(rb"(?<![^\r\n])[ \t]*\$(\w*)[ \t]*(?:\r?\n|\r|\Z)")


def split_sections(data: bytes) -> dict[str, list[bytes]]:
    """The bodies of the sections of each name. Text between sections is passed over, as Gmsh does."""
    if b"$MeshFormat" not in data:
        raise ValueError("it has no $MeshFormat section, so it is truncated or not a Gmsh 2.2 or 4.1 file.")
    sections: dict[str, list[bytes]] = {}
    position = 0
    while heading := _HEADING.search(data, position):
        name = heading[1].decode()
        closing = b"$End" + heading[1]
        if name.startswith("End"):
            raise ValueError(f"it is damaged: ${name} ends no section.")
        end = data.find(closing, heading.end())
        if end < 0:
            raise ValueError(f"it is truncated or damaged: ${name} has no $End{name}.")
        sections.setdefault(name, []).append(data[heading.end() : end])
        position = end + len(closing)
    return sections


class SectionReader:
    """Reads a section's numbers in order. `byte_order` is "<" or ">", or None for ASCII."""

    def __init__(self, name: str, body: bytes, byte_order: str | None, size_bytes: int = 8) -> None:
        self._name = name
        self._body = body
        self._byte_order = byte_order
        self._size_bytes = size_bytes
        self._position = 0
        if byte_order is None:
            try:
                # Integers parse several times faster than reals.
                self._values = numbers_in(body, np.int64 if has_only_digits(body) else np.float64)
            except ValueError:
                raise self.damaged("holds something that is not a number") from None

    def damaged(self, cause: str) -> ValueError:
        return ValueError(f"it is damaged: ${self._name} {cause}.")

    def _take(self, count: int, kind: DTypeLike) -> NDArray:
        dtype = np.dtype(kind).newbyteorder(self._byte_order or "=")  # type: ignore[arg-type]
        start = self._position
        self._position += count * (dtype.itemsize if self._byte_order else 1)
        if not start <= self._position <= len(self._body if self._byte_order else self._values):
            raise self.damaged("holds fewer numbers than it announces")
        if self._byte_order:
            return np.frombuffer(self._body, dtype, count, start)
        return self._values[start : self._position]

    def _whole(self, values: NDArray) -> Indices:
        if not are_whole(values):
            raise self.damaged("holds a fraction where a whole number belongs")
        return values.astype(np.int64, copy=False)

    def reals(self, count: int) -> Array:
        return self._take(count, "f8")

    def integers(self, count: int) -> Indices:
        return self._whole(self._take(count, "i4"))

    def sizes(self, count: int) -> Indices:
        return self._whole(self._take(count, f"i{self._size_bytes}"))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def numbered_points(self, count: int) -> tuple[Indices, Array]:
        if self._byte_order is None:
            table = self.reals(4 * count).reshape(count, 4)
            return self._whole(table[:, 0]), table[:, 1:]
        records = self._take(count, [("number", "i4"), ("x", "f8", 3)])
        return self._whole(records["number"]), records["x"]

    def remaining_integers(self) -> Indices:
        if self._byte_order is None:
            return self.integers(len(self._values) - self._position)
        return self.integers((len(self._body) - self._position) // 4)

    def finish(self) -> None:
        if len(self._body[self._position :].strip() if self._byte_order else self._values[self._position :]):
            raise self.damaged("holds more numbers than it announces")
