"""The arrays of an XDMF file: in the XML itself, in HDF5, or in raw files."""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats.child import arrays
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing import markup
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged
from dolfinx_stvem.formats.parsing.streams import whole_numbers
from dolfinx_stvem.util.arrays import Array
from dolfinx_stvem.util.optional import require

#: NumPy's letter for each type of number, and its size unless a precision is given.
_TYPES = {"float": ("f", 4), "int": ("i", 4), "uint": ("u", 4)}
_TYPES |= {"char": ("i", 1), "uchar": ("u", 1), "short": ("i", 2), "ushort": ("u", 2)}


class StoredArray(NamedTuple):
    """The numbers of a DataItem, of which each rank reads a part.

    Attributes:
        size: How many numbers there are.
        width: The numbers in a row, or None if the DataItem is not a matrix.
        numbers: A function that reads the numbers from a first position up to a second.
        place: The place of the number at each position.
    """

    size: int
    width: int | None
    numbers: Callable[[int, int], Array]
    place: PlaceFunction

    def read(self, rows: range, width: int = 1) -> tuple[Array, PlaceFunction]:
        """Read some rows of ``width`` numbers as a flat array, with the place of each number."""
        start = rows.start * width
        return self.numbers(start, rows.stop * width), lambda i: self.place(start + i)


class DataItems:
    """The DataItems below a ``root``, of a file in a ``folder``."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def of(self, parent: Element) -> Element:
        """Return the DataItem that an element must have."""
        item = parent.find("dataitem")
        if item is None:
            problem = f"the {parent.tag} has no DataItem that lists it"
            raise damaged(markup.place_of(parent), problem)
        return item

    def is_plain(self, item: Element) -> bool:
        """Tell whether a DataItem lists numbers, and is not computed, cut out or compressed."""
        item = self._referent(item)
        return (
            item.get("itemtype", "uniform").lower() == "uniform"
            and item.get("compression", "raw").lower() == "raw"
            and _number_type(item) in _TYPES
        )

    def open(self, item: Element) -> StoredArray:
        """Find the numbers of a DataItem, and check that there are as many as it announces."""
        item = self._referent(item)
        place = markup.place_of(item)
        if not self.is_plain(item):
            raise ValueError(
                f"{place}: a DataItem that is compressed, made from others or not of numbers is "
                "not supported. Save the mesh from ParaView as a .vtu file."
            )
        shape = markup.counts_in(item, "Dimensions")
        if item.get("format", "xml").lower() == "xml":
            array = _in_text(item)
        else:
            array = self._external(item, shape)
        if shape and math.prod(shape) != array.size:
            raise damaged(
                place, f"{math.prod(shape)} numbers are announced, but there are {array.size}"
            )
        return array._replace(width=shape[1] if array.size and len(shape) == 2 else None)

    def _referent(self, item: Element) -> Element:
        """Follow the XPath by which a DataItem refers to another."""
        seen = [item]
        while (reference := item.get("reference")) is not None:
            path = (item.text or "").strip() if reference.lower() == "xml" else reference
            found = markup.find(self._root, path)
            if found is None or found in seen:
                raise ValueError(
                    f"{markup.place_of(item)}: the reference {path[:80]!r} leads to no DataItem "
                    "in this file. Save the mesh from ParaView as a .vtu file."
                )
            seen.append(item := found)
        return item

    def _external(self, item: Element, shape: list[int]) -> StoredArray:
        """Find the numbers of a DataItem in an HDF5 file, or in a raw one."""
        source = (item.text or "").strip()
        place = markup.place_of(item)
        storage = item.get("format", "").lower()
        name, _, dataset = source.rpartition(":") if storage == "hdf" else (source, "", "")
        if storage not in ("hdf", "binary") or not name.isprintable() or not 0 < len(name) < 4096:
            raise damaged(place, f"the DataItem has no data of the format {storage!r}")
        # The pair of files may have been moved from where it was written.
        candidates = [self._folder / name, self._folder / re.split(r"[/\\]", name)[-1]]
        path = next((path for path in candidates if os.path.isfile(path)), None)
        if path is None:
            raise FileNotFoundError(
                f"{candidates[0]} does not exist. It holds the arrays of the XDMF file ({place}): "
                "keep the two together."
            )

        def locate(i: int) -> str:
            return f"{place}, row {i // max(1, math.prod(shape[1:]))} of {source}"

        if storage == "hdf":
            require("h5py", "io")
            where = f"{place}, {source}"
            count = isolated(arrays.hdf5_size, path, dataset, place=where)
            numbers = partial(isolated, arrays.hdf5_numbers, path, dataset, place=where)
            return StoredArray(count, None, numbers, locate)
        letter, size = _TYPES[_number_type(item)]
        if size == 4:
            size = sum(markup.counts_in(item, "Precision")) or size
        if size not in ((4, 8) if letter == "f" else (1, 2, 4, 8)):
            raise damaged(place, f"there are no numbers of its type with {size} bytes")
        order = ">" if item.get("endian", "").lower() == "big" else "<"
        start = min(sum(markup.counts_in(item, "Seek")), path.stat().st_size)
        room = (path.stat().st_size - start) // size

        def raw(first: int, end: int) -> Array:
            return np.fromfile(
                path, f"{order}{letter}{size}", end - first, "", start + first * size
            )

        return StoredArray(
            min(math.prod(shape) or room, room) if shape else room, None, raw, locate
        )


def _in_text(item: Element) -> StoredArray:
    """Parse the numbers that stand in a DataItem itself."""
    stream = markup.numbers_in(item)
    is_real = _number_type(item) == "float"
    values = stream.values if is_real else whole_numbers(stream.values, stream.place)
    return StoredArray(len(values), None, lambda i, j: values[i:j].copy(), stream.place)


def _number_type(item: Element) -> str:
    return item.get("numbertype", item.get("datatype", "float")).lower()
