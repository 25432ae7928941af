"""Bring a VTK file into the one spelling that VTK accepts, and check the counts that it trusts."""

from __future__ import annotations

import math
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

from dolfinx_stvem.io._formats import markup
from dolfinx_stvem.io._formats.errors import damaged
from dolfinx_stvem.io._formats.streams import TextStream, token_offsets
from dolfinx_stvem.io._formats.text import line_at, normalise, without_comments

_KINDS = {kind.lower(): kind for kind in ("UnstructuredGrid", "PolyData")}
#: No compression packs more items of a mesh into one byte.
_ITEMS_PER_BYTE = 1000

_FORTRAN_EXPONENT = re.compile(rb"[dD](?<=[0-9.].)(?=[-+]?[0-9]+(?:[\s<]|$))")
_LEGACY_HEADER = re.compile(
    rb"#\s*vtk\s+DataFile\s+Version\s+(\d+\.\d+).*?^\s*?(ASCII|BINARY)[ \t\r]*(?:#[^\n]*)?\n",
    re.I | re.S | re.M,
)
_METADATA = re.compile(
    rb"\n[ \t]*METADATA\s+INFORMATION \d+(?:\s+NAME [^\n]*\s+DATA [^\n]*)*", re.I
)
_WORD_LINE = re.compile(rb"\n[ \t]*(?!(?:nan|inf)\b)([a-z_][^\n]*)", re.I)
_COUNTED = re.compile(
    rb"\n(POINTS|CELLS|CELL_TYPES|POLYGONS|LINES|VERTICES|CELL_DATA|POINT_DATA|DIMENSIONS)"
    rb"((?: +\d{1,30}\b)+)"
)
_CELL_LISTS = (b"cells", b"polygons", b"lines", b"vertices", b"triangle_strips")


class Input(NamedTuple):
    """A file as VTK gets it.

    Attributes:
        data: Its bytes.
        kind: ``"legacy"``, or the type of the data set in XML.
        extent: The place of all its data.
        points: The place of the coordinates.
        cells: The place of the cells.
    """

    data: bytes
    kind: str
    extent: str
    points: str
    cells: str


def prepare(data: bytes) -> Input:
    """Prepare a file of either family, which its first line tells apart."""
    if re.search(rb"(?i)#\s*vtk\s+DataFile", normalise(data[:4096])):
        return _legacy(data)
    return _xml(data)


def _xml(data: bytes) -> Input:
    size, appended = len(data), b""
    if b"<AppendedData" not in data:
        data = normalise(data)
    if start := re.search(rb"<AppendedData[^>]*>\s*_", data):  # bytes, not XML, may follow
        data, appended = normalise(data[: start.start()]), data[start.start() :]
        if not re.search(rb"</AppendedData>\s*</VTKFile>", appended[-4096:]):
            raise damaged(f"byte {size}", "the file ends within its appended data")
    root = markup.parse(data + (b"</VTKFile>" if appended else b""))
    kind = _KINDS.get(root.get("type", "").lower())
    if root.tag != "vtkfile" or kind is None:
        raise ValueError(
            f"{markup.place_of(root)}: this is not a VTKFile of the type UnstructuredGrid or "
            "PolyData. Save it from ParaView as one .vtu file."
        )
    for piece in root.iter("piece"):
        _check_piece(piece, size)
    data = markup.without_declaration(data).lstrip()
    if b"<!--" in data:
        data = re.sub(rb"(?s)<!--.*?-->", b"", data)
    data = re.sub(rb'(?i)(format=["\']ascii[^>]*>)([^<]*)', _mend_exponents, data)
    extent = f"bytes 0 to {size}"
    points, cells = (
        next((markup.place_of(e) for e in root.iter() if e.tag in tags), extent)
        for tags in (("points",), ("cells", "polys"))
    )
    return Input(data + appended, kind, extent, points, cells)


def _mend_exponents(match: re.Match[bytes]) -> bytes:
    return match[1] + match[2].replace(b"d", b"e").replace(b"D", b"e")


def _check_piece(piece: Element, size: int) -> None:
    """Compare the counts of a piece with the size of the file, and with arrays in text."""
    counts = {}
    for name in ("Points", "Cells", "Verts", "Lines", "Strips", "Polys"):
        count = counts[name.lower()] = sum(markup.counts_in(piece, f"NumberOf{name}"))
        if count > _ITEMS_PER_BYTE * size:
            problem = f"{count} {name.lower()} are announced in a file of {size} bytes"
            raise damaged(markup.place_of(piece), problem)
    for part in piece:
        for array in part.iterfind("dataarray"):
            name = array.get("name", part.tag)
            if array.get("format") != "ascii" or part.tag not in counts:
                continue
            found = markup.numbers_in(array).end
            if part.tag == "points" or name in ("offsets", "types"):
                due = counts[part.tag] * (3 if part.tag == "points" else 1)
                if found != due:
                    problem = f"{name} has {found} numbers where {due} are announced"
                    raise damaged(markup.place_of(array), problem)


def _legacy(data: bytes) -> Input:
    header = _LEGACY_HEADER.search(data, 0, 4096)
    binary = header is not None and header[2].lower() == b"binary"
    if not binary:
        data = normalise(data)
        header = _LEGACY_HEADER.search(data, 0, 4096)
    if header is None:
        raise damaged("line 1", "the header lacks the version, or the word ASCII or BINARY")
    # The title may hold anything. Blank lines in its place keep the line numbers.
    body = data[header.end() :]
    if binary:
        start = header.end()
    else:
        start = header.string.count(b"\n", 0, header.end())
        body = without_comments(body, (b"#",))
        body = _METADATA.sub(lambda match: b"\n" * match[0].count(b"\n"), body)
    padded = b"\n" * start + body
    places = _check_binary(padded) if binary else _check_text(padded)
    if not binary and _FORTRAN_EXPONENT.search(body):
        body = re.sub(
            rb"(?m)^[ \t]*[-+.0-9][^\n]*", lambda m: _FORTRAN_EXPONENT.sub(b"e", m[0]), body
        )
    extent = f"bytes 0 to {len(data)}"
    cells = next((places[key] for key in _CELL_LISTS if key in places), extent)
    data = b"# vtk DataFile Version %b\nmesh\n%b\n%b\n" % (header[1], header[2], body)
    return Input(
        data if not binary else data[:-1], "legacy", extent, places.get(b"points", extent), cells
    )


def _check_binary(data: bytes) -> dict[bytes, str]:
    """Refuse counts that the rest of the file cannot hold. Returns the place of each keyword."""
    places = {}
    for match in _COUNTED.finditer(data):
        keyword, place = match[1].lower(), f"byte {match.start() + 1}"
        places[keyword] = place
        count = max(int(word) for word in match[2].split())
        cost = {b"points": 12, b"cell_data": 0, b"point_data": 0, b"dimensions": 0}.get(keyword, 4)
        if count * cost > len(data) - match.end() or count >= 2**31:
            raise damaged(place, f"{match[0].decode().strip()} announces more than the file holds")
    return places


def _check_text(text: bytes) -> dict[bytes, str]:
    """Count the numbers after each line of words. Returns the place of each keyword."""
    places: dict[bytes, str] = {}
    lines = list(_WORD_LINE.finditer(text))
    ends = [line.start() for line in lines[1:]] + [len(text)]
    pending: dict[bytes, int] = {}  # counts that hold for a later keyword
    for line, end in zip(lines, ends, strict=False):
        keyword, *words = line[1].lower().split()
        counts = [int(word) for word in words if word.isdigit() and len(word) < 100]
        if keyword not in (*_CELL_LISTS, b"points", b"cell_types", b"offsets", b"connectivity"):
            if keyword == b"dimensions" and math.prod(counts) >= 2**31:
                raise damaged(line_at(text, line.start(1)), "the dimensions are absurdly large")
            continue
        if len(words) == 3 and len(counts) == 2 and not words[2][:1].isdigit():
            continue  # an array of a field that has the name of a keyword
        place = places[keyword] = line_at(text, line.start(1))
        start = line.end()
        if keyword in _CELL_LISTS and len(counts) >= 2:
            if text[end : end + 100].lower().split()[:1] == [b"offsets"]:
                pending = {b"offsets": counts[0], b"connectivity": counts[1]}
                continue
            due, inline = counts[1], len(words) - 2
        elif keyword in pending:
            due, inline = pending[keyword], len(words) - 1
        elif counts and keyword in (b"points", b"cell_types"):
            is_points = keyword == b"points"
            due, inline = counts[0] * (3 if is_points else 1), len(words) - 1 - is_points
        else:
            raise damaged(place, f"{keyword.decode().upper()} lacks its counts")
        found = inline + len(token_offsets(text[start:end]))
        if found != due:
            raise damaged(place, f"{due} numbers are announced, but {found} follow")
        if keyword in _CELL_LISTS and not inline:
            stream = TextStream(text, start, end)
            stream.lists(min(counts[0], due + 1))
            stream.finish()
    if b"cells" in places and b"cell_types" not in places:
        raise damaged(line_at(text, len(text)), "the file ends before CELL_TYPES")
    return places
