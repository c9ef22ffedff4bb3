"""Text as editors on any system save it."""

import codecs
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray


def without_byte_order_mark(data: bytes) -> bytes:
    """The file in an encoding that extends ASCII. Binary files have no mark, and pass unchanged."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """Text with composed accents, as a keyboard types them."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        # Only names are at stake, and the error for an unknown name lists them as they were read.
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", text)


def as_text(data: bytes) -> str:
    """A whole text file, with Unix line ends."""
    return decode(without_byte_order_mark(data)).replace("\r\n", "\n").replace("\r", "\n")


def has_only_digits(text: bytes) -> bool:
    """White space aside."""
    return not text.translate(None, b"0123456789 \t\r\n")


def numbers_in(text: str | bytes, dtype: DTypeLike = np.float64) -> NDArray:
    """The numbers between white space. Anything else is a ValueError."""
    data = text.encode() if isinstance(text, str) else text
    # `fromstring` is the fastest, but before NumPy 2.3 it only warns of a fault, and returns what it has.
    if has_only_digits(data):
        return np.fromstring(data.strip(), dtype, sep=" ")
    if b"_" in data:  # Python would take 1_0 for 10.
        raise ValueError("a number has an underscore.")
    return np.array(data.split(), dtype)


def are_whole(values: NDArray) -> bool:
    """Whether all are integers that a float holds exactly."""
    return values.dtype.kind != "f" or bool(((np.abs(values) < 2**53) & (values == values.round())).all())


@contextmanager
def as_file(data: bytes, suffix: str) -> Iterator[Path]:
    """A tidied copy of a file, for a library that reads only from disk."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh" + suffix)
        path.write_bytes(data)
        yield path
