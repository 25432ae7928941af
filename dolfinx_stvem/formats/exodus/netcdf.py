"""The variables of a netCDF file that do not depend on time.

netCDF-4 is HDF5, which h5py reads. The classic formats are read here, as SciPy lacks CDF-5.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.child import arrays
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import BinaryStream
from dolfinx_stvem.formats.parsing.text import normalise
from dolfinx_stvem.util.arrays import Array
from dolfinx_stvem.util.optional import require

#: NumPy's code for each type of the classic formats.
_TYPES = {1: "i1", 2: "S1", 3: "i2", 4: "i4", 5: "f4", 6: "f8"}
_TYPES |= {7: "u1", 8: "u2", 9: "u4", 10: "i8", 11: "u8"}


class Dataset(NamedTuple):
    """The contents of a file.

    Attributes:
        dimensions: The length of each dimension.
        variables: The values of each variable whose dimensions are all of a fixed length.
        attributes: The attributes of each of those variables that are text.
    """

    dimensions: dict[str, int]
    variables: dict[str, Array]
    attributes: dict[str, dict[str, bytes]]


def read(path: Path) -> Dataset:
    """Read a file of the format CDF-1, CDF-2, CDF-5 or netCDF-4."""
    extent = f"bytes 0 to {path.stat().st_size}"
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\x89HDF":
        require("h5py", "io")
        return Dataset(*isolated(arrays.netcdf4, path, place=extent))
    if start not in (b"CDF\1", b"CDF\2", b"CDF\5"):
        raise damaged("byte 0", "this is not the start of a netCDF file")
    return _ClassicFile(path, start[3], extent).read()


def decoded(text: bytes) -> str:
    """Return a name that is padded with zeros or blanks."""
    return normalise(text.partition(b"\0")[0]).decode().strip()


class _ClassicFile:
    """A file of a classic format. It is mapped, so that the results in it are never loaded."""

    def __init__(self, path: Path, version: int, extent: str) -> None:
        self._bytes = np.memmap(path, np.uint8, "r")
        self._stream = BinaryStream(self._bytes.data, 4, len(self._bytes), ">")
        self._extent = extent
        self._size = "i8" if version == 5 else "i4"
        self._offset = "i4" if version == 1 else "i8"

    def read(self) -> Dataset:
        """Read the header, and the variables that it lists."""
        try:
            return self._read()
        except (ValueError, KeyError, IndexError):
            raise damaged(self._extent, "the netCDF header does not fit the data") from None

    def _read(self) -> Dataset:
        self._number(self._size)  # the number of time steps
        dataset = Dataset({name: self._number(self._size) for name in self._names()}, {}, {})
        lengths = list(dataset.dimensions.values())
        self._attributes()
        for name in self._names():
            axes = self._stream.integers(self._number(self._size), self._size)
            shape = [lengths[axis] for axis in axes]
            attributes = self._attributes()
            code = _TYPES[self._number("i4")]
            self._number(self._size)  # the size in bytes, which may have overflowed
            start = self._number(self._offset)
            if all(shape):  # the dimension of time has the length 0
                data = BinaryStream(self._bytes.data, start, len(self._bytes), ">")
                dataset.variables[name] = data.take(math.prod(shape), code).reshape(shape).copy()
                dataset.attributes[name] = attributes
        return dataset

    def _names(self) -> Iterator[str]:
        """Yield the name of each item of a list. The caller reads the rest of the item."""
        self._number("i4")  # the kind of the list
        for _ in range(self._stream.count("items", 4, self._size)):
            yield decoded(self._padded("S1").tobytes())

    def _attributes(self) -> dict[str, bytes]:
        values = {name: self._padded(_TYPES[self._number("i4")]) for name in self._names()}
        return {name: text.tobytes() for name, text in values.items() if text.dtype.kind == "S"}

    def _padded(self, code: str) -> Array:
        """Read a count and as many values, and skip to a multiple of four bytes."""
        values = self._stream.take(self._number(self._size), code)
        self._stream.position += -self._stream.position % 4
        return values

    def _number(self, code: str) -> int:
        return int(self._stream.integers(1, code)[0])
