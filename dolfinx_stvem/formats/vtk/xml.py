"""Checks and rewriting of an XML file, since VTK reads as many items as the file announces."""

import base64
import re
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats.parsing import markup
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.text import normalise
from dolfinx_stvem.formats.vtk.checked_input import CheckedInput

_WORDS = b"""
    VTKFile UnstructuredGrid PolyData Piece Points Cells Verts Lines Strips Polys PointData CellData
    FieldData DataArray type version byte_order header_type compressor LittleEndian BigEndian Name
    NumberOfPoints NumberOfCells NumberOfVerts NumberOfLines NumberOfStrips NumberOfPolys format
    NumberOfComponents ascii binary connectivity offsets types faces faceoffsets Float32 Float64
    Int8 Int16 Int32 Int64 UInt8 UInt16 UInt32 UInt64
"""
_SPELLING = {word.lower(): word for word in _WORDS.split()}
_PARTS = ("Points", "Cells", "Verts", "Lines", "Strips", "Polys")
#: No compression packs more items of a mesh into one byte.
_ITEMS_PER_BYTE = 1000


def prepare(data: bytes) -> CheckedInput:
    """Check an unstructured grid or polygonal data, and return it in the form that VTK accepts."""
    size = len(data)
    appended = b""
    if b"<AppendedData" not in data:
        data = normalise(data)
    if start := re.search(rb"<AppendedData[^>]*>\s*_", data):  # bytes, not XML, may follow
        data, appended = normalise(data[: start.start()]), data[start.start() :]
        if not re.search(rb"</AppendedData>\s*</VTKFile>", appended[-4096:]):
            raise damaged(f"byte {size}", "the file ends within its appended data")
    data = _canonical_text(data)
    root = markup.parse(data + (b"</VTKFile>" if appended else b""))
    kind = root.get("type", "")
    if root.tag != "vtkfile" or kind not in ("UnstructuredGrid", "PolyData"):
        raise ValueError(
            f"{markup.place_of(root)}: this is not a VTKFile of the type UnstructuredGrid or "
            "PolyData. Save it from ParaView as one .vtu file."
        )
    for piece in root.iter("piece"):
        for name in _PARTS:
            count = sum(markup.counts_in(piece, f"NumberOf{name}"))
            if count > _ITEMS_PER_BYTE * size:
                problem = f"{count} {name.lower()} are announced in a file of {size} bytes"
                raise damaged(markup.place_of(piece), problem)
            for array in piece.iterfind(f"{name.lower()}/dataarray"):
                _check_array(array, name, count, _length(array, root, appended))
    extent = f"bytes 0 to {size}"
    points, cells = (
        next((markup.place_of(e) for e in root.iter() if e.tag in tags), extent)
        for tags in (("points",), ("cells", "polys"))
    )
    return CheckedInput(data.lstrip() + appended, kind, extent, points, cells)


def _canonical_text(text: bytes) -> bytes:
    """Remove comments and Fortran's exponents, and restore VTK's letter case."""

    def recase(tag: re.Match[bytes]) -> bytes:
        if tag[1].lower() not in _SPELLING:
            return tag[0]
        return re.sub(rb"\w+", lambda word: _SPELLING.get(word[0].lower(), word[0]), tag[0])

    def replace_exponents(array: re.Match[bytes]) -> bytes:
        return array[1] + array[2].replace(b"d", b"e").replace(b"D", b"e")

    text = markup.without_declaration(text)
    text = re.sub(rb"(?s)<!--.*?(?:-->|\Z)", lambda match: b"\n" * match[0].count(b"\n"), text)
    text = re.sub(rb"</?(\w++)[^<>]*>", recase, text)
    return re.sub(rb"""(format=["']ascii[^<>]*>)([^<]*)""", replace_exponents, text)


def _check_array(array: Element, part: str, count: int, length: int | None) -> None:
    """Refuse an array whose length is not the one that its piece announces."""
    name = "Points" if part == "Points" else array.get("name")
    expected = {"Points": 3 * count, "offsets": count, "types": count}.get(name or "")
    if expected is not None and length is not None and length != expected:
        raise damaged(
            markup.place_of(array), f"{name} has {length} numbers where {expected} are announced"
        )


def _length(array: Element, root: Element, appended: bytes) -> int | None:
    """Count the numbers of an array, or return None to leave its header for VTK to refuse."""
    storage = array.get("format")
    if storage == "ascii":
        return markup.numbers_in(array).end
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    words = 3 if root.get("compressor") else 1
    size = words * word.itemsize
    if storage == "appended":
        start = appended.find(b"_") + 1
        encoded = b"base64" in appended[:start]
        start += sum(markup.counts_in(array, "offset"))
        head = appended[start : start + 32]
    else:
        encoded = True
        head = (array.text or "").lstrip()[:32].encode()
    try:
        head = base64.b64decode(head[: -(-size // 3) * 4]) if encoded else head
        header = np.frombuffer(head, word, words).tolist()
        width = np.dtype(array.get("type", "").lower()).itemsize
    except (ValueError, TypeError, SyntaxError):
        return None
    if words == 3:  # the number of blocks, their size, and that of the last one if it is smaller
        blocks, full, last = header
        header = [blocks and (blocks - 1) * full + (last or full)]
    return header[0] // width if width else None
