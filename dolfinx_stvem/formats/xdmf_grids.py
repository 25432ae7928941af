"""The grids of one XDMF file, with their arrays from the XML, from HDF5 or from raw files."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats import markup
from dolfinx_stvem.formats.elements import Elements, choose_tags, is_whole
from dolfinx_stvem.formats.errors import Places, damaged
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.streams import finite, whole
from dolfinx_stvem.formats.text import read_text
from dolfinx_stvem.formats.xdmf_topology import decode
from dolfinx_stvem.util.arrays import Array, Floats, Ints, in_3d
from dolfinx_stvem.util.optional import require


class Grid(NamedTuple):
    """Elements on some points.

    Attributes:
        place: Where the grid starts.
        points: Coordinates, shape ``(n, 3)``.
        elements: The elements, in groups by the grid's tags.
    """

    place: str
    points: Floats
    elements: Elements


class Document:
    """An XDMF file."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self._root = markup.parse(read_text(path))
        self._points: dict[Element, Floats] = {}

    def grids(self, points: Floats | None = None) -> list[Grid]:
        """Read the grids that list their elements.

        Args:
            points: The points of a grid that refers to a geometry which this file lacks.
        """
        grids = []
        for node in _uniform_grids(self._root):
            topology = node.find("topology")
            if topology is None or "reference" in topology.attrib:
                continue  # a function on another grid
            geometry = self._geometry(node)
            x = points if geometry is None else self._coordinates(geometry)
            if x is None:
                raise ValueError(
                    f"{markup.place_of(node)}: the grid has no Geometry in this file. If it holds "
                    "tags only, read the mesh's file and give this one as facet_tags."
                )
            elements = decode(topology, *self._array(_data_item(topology)), len(x))
            if (tags := self._tags(node, len(elements.shapes))) is not None:
                elements.tag(tags)
            grids.append(Grid(markup.place_of(node), x, elements))
        if not grids:
            raise damaged(markup.place_of(self._root), "there is no Grid with a Topology")
        return grids

    def _geometry(self, grid: Element) -> Element | None:
        """Find the Geometry of a grid, which may be that of another grid."""
        own = grid.find("geometry")
        if own is not None and own.find("dataitem") is not None:
            return own
        for child in grid:  # an xi:include or a Reference, which may name the grid
            pointer = " ".join([*child.attrib.values(), child.text or ""])
            included = child.tag.endswith("include") and "geometry" in pointer.lower()
            if included or child.tag == "geometry":
                name = re.search(r"""@Name=["']([^"']*)""", pointer, re.I)
                owners = [g for g in self._root.iter("grid") if g.findall("geometry/dataitem")]
                named = [g for g in owners if name and g.get("name") == name[1]]
                return (named or owners)[0].find("geometry") if owners else None
        return None

    def _coordinates(self, geometry: Element) -> Floats:
        """Read the points of a Geometry, once for all grids that share it."""
        if geometry not in self._points:
            kind = geometry.get("geometrytype", geometry.get("type", "xyz")).upper()
            if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
                raise ValueError(
                    f"{markup.place_of(geometry)}: the geometry type {kind} is not supported. "
                    "Save the mesh as an unstructured grid."
                )
            arrays = [finite(*self._array(item)) for item in geometry.iterfind("dataitem")]
            dim = len(kind.replace("_", ""))
            if "_" in kind and [a.size for a in arrays] == [arrays[0].size] * dim:
                x = np.column_stack([a.ravel() for a in arrays])
            elif "_" not in kind and arrays[0].ndim == 2 and 1 <= arrays[0].shape[1] <= 3:
                x = arrays[0]
            elif "_" not in kind and arrays[0].size % dim == 0:
                x = arrays[0].reshape(-1, dim)
            else:
                raise damaged(
                    markup.place_of(geometry), f"the coordinates are not of the type {kind}"
                )
            self._points[geometry] = in_3d(x)
        return self._points[geometry]

    def _tags(self, grid: Element, count: int) -> Ints | None:
        """Choose the tags among a grid's attributes on its ``count`` cells."""
        arrays = {}
        for attribute in grid.iterfind("attribute"):
            kind = attribute.get("attributetype", attribute.get("type", "scalar"))
            if attribute.get("center", "").lower() != "cell" or kind.lower() != "scalar":
                continue
            values = self._array(_data_item(attribute))[0]
            if values.size != count and values.shape[:1] != (count,):
                problem = f"the attribute has {values.size} values for {count} cells"
                raise damaged(markup.place_of(attribute), problem)
            if values.size == count:
                arrays[attribute.get("name", "")] = values.ravel()
        if len(arrays) == 1 and grid.find("geometry/dataitem") is None:
            (values,) = arrays.values()  # a grid that is there for its tags
            return values.astype(np.int64) if is_whole(values) else None
        return choose_tags(arrays)

    def _array(self, item: Element) -> tuple[Array, Places]:
        """Read the numbers of a DataItem in their shape, with the place of each."""
        place = markup.place_of(item)
        storage = item.get("format", "xml").lower()
        if "reference" in item.attrib or item.get("itemtype", "uniform").lower() != "uniform":
            raise ValueError(
                f"{place}: a DataItem that is made from others is not supported. Save the mesh "
                "from ParaView as a .vtu file."
            )
        shape = markup.counts_in(item, "Dimensions")
        number_type = item.get("numbertype", item.get("datatype", "float")).lower()
        values: Array
        locate: Places
        if storage == "xml":
            stream = markup.numbers_in(item)
            values = stream.values
            locate = stream.place
            if number_type != "float":
                values = whole(values, locate)
        else:
            source = (item.text or "").strip()
            values = self._external(item, source, storage, number_type)
            width = max(1, math.prod(shape[1:]))

            def locate(i: int) -> str:
                return f"{place}, row {i // width} of {source}"

        if shape and math.prod(shape) != values.size:
            raise damaged(
                place, f"{math.prod(shape)} numbers are announced, but there are {values.size}"
            )
        return values.reshape(shape if values.size and 0 < len(shape) <= 2 else -1), locate

    def _external(self, item: Element, source: str, storage: str, number_type: str) -> Any:
        """Read the numbers of a DataItem from an HDF5 file or a raw one."""
        place = markup.place_of(item)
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
            return isolated("hdf5", path, dataset, place=f"{place}, {source}")
        letter = {"float": "f", "int": "i", "uint": "u"}.get(number_type)
        size = sum(markup.counts_in(item, "Precision")) or 4
        if letter is None or size not in (4, 8):
            raise damaged(
                place, f"there are no numbers of the type {number_type} with {size} bytes"
            )
        order = ">" if item.get("endian", "").lower() == "big" else "<"
        return np.fromfile(path, f"{order}{letter}{size}")


def _uniform_grids(root: Element) -> Iterator[Element]:
    """Yield the grids in the order of the file. Of a time series, only the first step counts."""
    stack = [root]
    while stack:
        node = stack.pop()
        children = [child for child in node if child.tag in ("domain", "grid")]
        if node.get("collectiontype", "").lower() == "temporal":
            children = children[:1]
        if node.tag == "grid":
            yield node
        stack += reversed(children)


def _data_item(parent: Element) -> Element:
    """Return the DataItem that an element must have."""
    item = parent.find("dataitem")
    if item is None:
        raise damaged(markup.place_of(parent), f"the {parent.tag} has no DataItem that lists it")
    return item
