"""The XML files of VTK: the pieces of a grid, and their index.

Arrays are compressed, and stand inline in base64. Appended raw data would be smaller, but
ParaView 5.11 cannot parse them with a current version of expat.
"""

import sys
import zlib
from base64 import b64encode
from collections.abc import Mapping
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np

from dolfinx_stvem.util.arrays import Array

_NUMBER_TYPES = {"float64": "Float64", "int32": "Int32", "int64": "Int64", "uint8": "UInt8"}

#: The number of bytes that are compressed at a time.
_BLOCK = 2**20

#: The fastest level of zlib. Its default takes several times as long, and saves a few per cent.
_LEVEL = 1


class Packed(NamedTuple):
    """An array as it stands in a file."""

    rows: int
    components: int
    number_type: str
    text: str


#: Arrays by the section of the file and by name.
Sections = Mapping[str, Mapping[str, Packed]]


def pack(array: Array) -> Packed:
    """Compress an array in blocks, and encode these after the header that lists their sizes."""
    data = np.ascontiguousarray(array).ravel().view(np.uint8)
    blocks = [zlib.compress(data[i : i + _BLOCK].data, _LEVEL) for i in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], dtype=np.uint64)
    text = b64encode(header.tobytes()) + b64encode(b"".join(blocks))
    components = int(np.prod(array.shape[1:]))
    return Packed(len(array), components, _NUMBER_TYPES[array.dtype.name], text.decode())


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    """Return the root of a VTK file, and its only child."""
    order = f"{sys.byteorder.capitalize()}Endian"
    root = ElementTree.Element(
        "VTKFile", type=kind, version="2.2", byte_order=order, header_type="UInt64"
    )
    return root, ElementTree.SubElement(root, kind)


def _add_arrays(parent: ElementTree.Element, sections: Sections, index: bool) -> None:
    """Add an element for each section and array. In an index they hold no data."""
    prefix = "P" if index else ""
    for section, arrays in sections.items():
        active = {"Scalars": "temperature", "Vectors": "heat_flux"} if "heat_flux" in arrays else {}
        group = ElementTree.SubElement(parent, prefix + section, active)
        for name, array in arrays.items():
            element = ElementTree.SubElement(group, prefix + "DataArray", Name=name)
            element.attrib.update(type=array.number_type, NumberOfComponents=str(array.components))
            if not index:
                element.set("format", "binary")
                element.text = array.text


def write_piece(file: BinaryIO, sections: Sections) -> None:
    """Write a ``.vtu`` file."""
    root, grid = _document("UnstructuredGrid")
    root.set("compressor", "vtkZLibDataCompressor")
    piece = ElementTree.SubElement(grid, "Piece")
    piece.set("NumberOfPoints", str(sections["Points"]["Points"].rows))
    piece.set("NumberOfCells", str(sections["Cells"]["types"].rows))
    _add_arrays(piece, sections, index=False)
    file.write(ElementTree.tostring(root))


def write_index(file: BinaryIO, sections: Sections, pieces: list[str]) -> None:
    """Write the ``.pvtu`` file that joins the ranks' pieces."""
    root, grid = _document("PUnstructuredGrid")
    declared = {name: arrays for name, arrays in sections.items() if name != "Cells"}
    _add_arrays(grid, declared, index=True)
    for name in pieces:
        ElementTree.SubElement(grid, "Piece", Source=name)
    file.write(ElementTree.tostring(root))
