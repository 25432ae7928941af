"""The grids of one XDMF file, with the arrays on their cells."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.parsing import markup
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import finite_coordinates
from dolfinx_stvem.formats.parsing.text import read_text
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.formats.xdmf.items import DataItems
from dolfinx_stvem.formats.xdmf.topology import decode, type_of
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Array, Floats, in_3d

_SETS = "The Set(s) {} are left out. If you need one as a tag, save it as an Attribute."
_INCLUDED = "The grids in the included file(s) {} are left out. Save the mesh in one file."
_LATER_MESH = (
    "The mesh of the last time step, at {}, is left out. It differs from that of the first, which "
    "is read. To read it, save it in a file of its own."
)


class XdmfGrid(NamedTuple):
    """This rank's share of a grid of an XDMF file: elements on some points.

    Attributes:
        name: The name of the grid.
        place: Where the grid starts.
        points: The coordinates of a range of the points, shape ``(n, 3)``.
        elements: A range of the elements. Their nodes are indices into the points of all ranks.
        arrays: The grid's attributes with one number for each element.
        for_tags: Whether the grid refers to another's points, as grids that only carry tags do.
    """

    name: str
    place: str
    points: Floats
    elements: Elements
    arrays: dict[str, Array]
    for_tags: bool


class XdmfFile:
    """An XDMF file, which some ranks read together. All methods are collective."""

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self._ranks = ranks
        self._root = markup.parse(read_text(path))
        self._items = DataItems(self._root, path.parent)
        self._points: dict[Element, Floats] = {}

    def grids(self, points: Floats | None = None) -> list[XdmfGrid]:
        """Read the grids that list their elements.

        Args:
            points: The points of a grid that refers to a geometry which this file lacks.
        """
        grids = []
        for node in _uniform_grids(self._root):
            if (topology := _listed_topology(node)) is None:
                continue
            if type_of(topology) == "polyvertex" and topology.find("dataitem") is None:
                continue  # a cloud of points
            geometry = self._geometry(node)
            x = points if geometry is None else self._coordinates(geometry)
            if x is None:
                raise ValueError(
                    f"{markup.place_of(node)}: the grid has no Geometry in this file. If it holds "
                    "tags only, read the mesh's file and give this one as facet_tags."
                )
            array = self._items.open(self._items.of(topology))
            elements = decode(topology, array, self._ranks.sum(len(x)), self._ranks)
            arrays = self._arrays(node, len(elements.shapes), strictly=True)
            for_tags = node.find("geometry/dataitem") is None
            name = node.get("name", "")
            grids.append(XdmfGrid(name, markup.place_of(node), x, elements, arrays, for_tags))
        if not grids:
            raise damaged(markup.place_of(self._root), "there is no Grid with a Topology")
        return grids

    def functions(self, count: int) -> dict[str, Array]:
        """Read the arrays on this rank's ``count`` cells from the grids without a topology."""
        arrays: dict[str, Array] = {}
        for node in _uniform_grids(self._root):
            if _listed_topology(node) is None:
                arrays |= self._arrays(node, count, strictly=False)
        return arrays

    def report_unread(self) -> None:
        """Report the sets, the grids in other files, and a mesh that changes in time."""
        for node in _uniform_grids(self._root):
            leave_out(_SETS, *(repr(item.get("name", "")) for item in node.iterfind("set")))
            if node.get("collectiontype", "").lower() == "temporal":
                steps = [step.find("geometry") for step in node.iterfind("grid")]
                listed = [step for step in steps if step is not None and step.findall("dataitem")]
                if len(listed) > 1 and not self._have_same_points(listed[0], listed[-1]):
                    leave_out(_LATER_MESH, markup.place_of(listed[-1]))
        for parent in (*self._root.iter("domain"), *self._root.iter("grid")):
            has_grids = parent.get("gridtype", "").lower() in ("collection", "tree")
            if parent.tag == "domain" or has_grids:
                files = (child.get("href") for child in parent if child.tag.endswith("include"))
                leave_out(_INCLUDED, *(repr(file) for file in files if file))

    def _have_same_points(self, first: Element, last: Element) -> bool:
        """Compare two geometries. The last step of a run that is going on may be unreadable."""
        try:
            with self._ranks.together():
                same = np.array_equal(self._coordinates(first), self._coordinates(last))
            return not self._ranks.any(not same)
        except (ValueError, FileNotFoundError):
            return False

    def _geometry(self, grid: Element) -> Element | None:
        """Find the Geometry of a grid, which may belong to another grid."""
        geometry = grid.find("geometry")
        if geometry is not None and geometry.find("dataitem") is not None:
            return geometry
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
        """Read this rank's points of a Geometry, once for all grids that refer to it."""
        if geometry not in self._points:
            kind = geometry.get("geometrytype", geometry.get("type", "xyz")).upper()
            if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
                raise ValueError(
                    f"{markup.place_of(geometry)}: the geometry type {kind} is not supported. "
                    "Save the mesh as an unstructured grid."
                )
            arrays = [self._items.open(item) for item in geometry.iterfind("dataitem")]
            dim = len(kind.replace("_", ""))
            first = arrays[0]
            if "_" in kind and [array.size for array in arrays] == [first.size] * dim:
                width = 1
            elif "_" not in kind and first.width in (1, 2, 3):
                arrays, width = [first], first.width
            elif "_" not in kind and first.size % dim == 0:
                arrays, width = [first], dim
            else:
                raise damaged(
                    markup.place_of(geometry), f"the coordinates are not of the type {kind}"
                )
            rows = self._ranks.part(first.size // width)
            x = [
                finite_coordinates(*array.read(rows, width)).reshape(-1, width) for array in arrays
            ]
            self._points[geometry] = in_3d(np.hstack(x))
        return self._points[geometry]

    def _arrays(self, grid: Element, count: int, strictly: bool) -> dict[str, Array]:
        """Read a grid's scalars on this rank's ``count`` cells. If ``strictly``, refuse others."""
        start, total = self._ranks.start(count), self._ranks.sum(count)
        arrays = {}
        for attribute in grid.iterfind("attribute"):
            kind = attribute.get("attributetype", attribute.get("type", "scalar"))
            if attribute.get("center", "").lower() != "cell" or kind.lower() != "scalar":
                continue
            if not self._items.is_plain(item := self._items.of(attribute)):
                continue
            array = self._items.open(item)
            if array.size == total:
                arrays[attribute.get("name", "")] = array.read(range(start, start + count))[0]
            elif strictly and array.size != total * (array.width or 1):
                problem = f"the attribute has {array.size} values for {total} cells"
                raise damaged(markup.place_of(attribute), problem)
        return arrays


def _listed_topology(grid: Element) -> Element | None:
    """Return the Topology of a grid, or None for a function on another grid."""
    topology = grid.find("topology")
    return None if topology is None or "reference" in topology.attrib else topology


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
