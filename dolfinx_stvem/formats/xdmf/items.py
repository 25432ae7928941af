"""The arrays of an XDMF file: in the XML itself, in HDF5, or in raw files."""

import math
import os
import re
from pathlib import Path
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

    def read(self, item: Element) -> tuple[Array, PlaceFunction]:
        """Read the numbers of a DataItem in their shape, with the place of each."""
        item = self._referent(item)
        place = markup.place_of(item)
        if not self.is_plain(item):
            raise ValueError(
                f"{place}: a DataItem that is compressed, made from others or not of numbers is "
                "not supported. Save the mesh from ParaView as a .vtu file."
            )
        shape = markup.counts_in(item, "Dimensions")
        values: Array
        locate: PlaceFunction
        if item.get("format", "xml").lower() == "xml":
            stream = markup.numbers_in(item)
            locate = stream.place
            values = (
                stream.values
                if _number_type(item) == "float"
                else whole_numbers(stream.values, locate)
            )
        else:
            source = (item.text or "").strip()
            values = self._external(item, source, math.prod(shape) if shape else None)
            width = max(1, math.prod(shape[1:]))

            def locate(i: int) -> str:
                return f"{place}, row {i // width} of {source}"

        if shape and math.prod(shape) != values.size:
            raise damaged(
                place, f"{math.prod(shape)} numbers are announced, but there are {values.size}"
            )
        return values.reshape(shape if values.size and 0 < len(shape) <= 2 else -1), locate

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

    def _external(self, item: Element, source: str, count: int | None) -> Array:
        """Read the numbers of a DataItem from an HDF5 file, or ``count`` of them from a raw one."""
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
        if storage == "hdf":
            require("h5py", "io")
            return isolated(arrays.hdf5, path, dataset, place=f"{place}, {source}")
        letter, size = _TYPES[_number_type(item)]
        if size == 4:
            size = sum(markup.counts_in(item, "Precision")) or size
        if size not in ((4, 8) if letter == "f" else (1, 2, 4, 8)):
            raise damaged(place, f"there are no numbers of its type with {size} bytes")
        order = ">" if item.get("endian", "").lower() == "big" else "<"
        start = min(sum(markup.counts_in(item, "Seek")), path.stat().st_size)
        room = (path.stat().st_size - start) // size
        return np.fromfile(path, f"{order}{letter}{size}", min(count or room, room), offset=start)


def _number_type(item: Element) -> str:
    return item.get("numbertype", item.get("datatype", "float")).lower()
