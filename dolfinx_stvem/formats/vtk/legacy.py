"""Checks and rewriting of a legacy file, since VTK allocates whatever its counts say."""

import math
import re

from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import TextStream, token_offsets
from dolfinx_stvem.formats.parsing.text import line_at, normalise
from dolfinx_stvem.formats.vtk.checked_input import CheckedInput

_VERSION = re.compile(rb"#\s*vtk\s+DataFile\s+Version\s+(\d+\.\d+)", re.I)
_STORAGE = re.compile(rb"\n[^\S\n]*(ASCII|BINARY)\b(?=(?:\s|#[^\n]*+)*+DATASET\b)", re.I)
_METADATA = re.compile(
    rb"\n[ \t]*METADATA\s+INFORMATION \d+(?:\s+NAME [^\n]*\s+DATA [^\n]*)*", re.I
)
_FORTRAN_EXPONENT = re.compile(rb"[dD](?<=[0-9.].)(?=[-+]?[0-9]+(?:\s|$))")
_NUMBER_LINE = re.compile(rb"\n[ \t]*(?:[-+.0-9]|POINTS\b)[^\n]*", re.I)
#: A comment. The sign ``#`` may be part of a name too: within a word, or before the rest of an
#: array's header.
_COMMENT = re.compile(
    rb"(?m)^([-+.\deE \t]*\d)#.*|(?<!\S)#(?!\S*[ \t]+(?:\d+[ \t]+\d+[ \t]+)?"
    rb"(?:(?:unsigned_)?(?:char|short|int|long)|float|double|vtk\w+)(?:[ \t]+\d)?[ \t]*$).*"
)
_WORD = re.compile(rb"(?<!\S)(?![-+.\d]|(?:nan|inf)\b)\S+", re.I)
_CELL_LISTS = (b"cells", b"polygons", b"lines", b"vertices", b"triangle_strips")
#: The fewest bytes that a binary file needs for each item that a keyword counts.
_BYTES = {b"points": 12, b"cell_types": 4} | dict.fromkeys(_CELL_LISTS, 4)
_COUNTED = re.compile(rb"\n(%b)((?:[ \t]+\d{1,30}\b)+)" % b"|".join(_BYTES).upper())
#: The header of an array, or of a set of arrays, up to a count of millions.
_LARGE = re.compile(
    rb"\n[ \t]*(?:(?:CELL|POINT)_DATA|INFORMATION|FIELD \S+|[a-z_]\S*(?: \d+)?(?= [\d ]+ [a-z_]+))"
    rb" (\d{7,99})\b",
    re.I,
)
#: meshio gives every integer type a name with its size, which VTK knows for 64 bits only.
_SIZED_TYPE = re.compile(rb"[ \t]vtktype(u?)int(8|16|32)(?=\s)")
_C_TYPES = {b"8": b"char", b"16": b"short", b"32": b"int"}


def is_legacy(data: bytes) -> bool:
    """Tell whether a file starts like a legacy file, whatever its suffix."""
    return _VERSION.search(normalise(data[:4096])) is not None


def prepare(data: bytes) -> CheckedInput:
    """Check a legacy file of text or binary data, and return it in the form that VTK accepts."""
    extent = f"bytes 0 to {len(data)}"
    storage = _STORAGE.search(data, 0, 4096)
    binary = storage is not None and storage[1].lower() == b"binary"
    data = data if binary else normalise(data).replace(b"\t", b" ")
    version = _VERSION.search(data, 0, 4096)
    storage = _STORAGE.search(data, 0, 4096)
    if version is None or storage is None:
        raise damaged("line 1", "the header lacks ASCII or BINARY, followed by DATASET")
    # The title may hold anything. Line breaks in place of the header keep the places.
    body = data[storage.end() :]
    if binary:
        places = _check_binary(b"\n" * storage.end() + body)
    else:
        body = _COMMENT.sub(rb"\1", body) if b"#" in body else body
        body = _METADATA.sub(lambda match: b"\n" * match[0].count(b"\n"), body)
        places = _check_text(b"\n" * data.count(b"\n", 0, storage.end()) + body)
        if _FORTRAN_EXPONENT.search(body):
            body = _NUMBER_LINE.sub(lambda line: _FORTRAN_EXPONENT.sub(b"e", line[0]), body)
        body += b"\n"
    for match in _LARGE.finditer(data, storage.end()):
        if int(match[1]) > 8 * len(data):
            place = f"byte {match.start(1)}" if binary else line_at(data, match.start(1))
            raise damaged(place, f"{int(match[1])} items are announced in {len(data)} bytes")
    body = _SIZED_TYPE.sub(lambda m: (b" unsigned_" if m[1] else b" ") + _C_TYPES[m[2]], body)
    header = b"# vtk DataFile Version %b\nmesh\n%b" % (version[1], storage[1])
    cells = next((places[key] for key in _CELL_LISTS if key in places), extent)
    return CheckedInput(header + body, "legacy", extent, places.get(b"points", extent), cells)


def _check_binary(data: bytes) -> dict[bytes, str]:
    """Refuse counts that the rest of the file cannot hold. Returns the place of each keyword."""
    places = {}
    for match in _COUNTED.finditer(data):
        keyword = match[1].lower()
        count = max(int(word) for word in match[2].split())
        places[keyword] = f"byte {match.start(1)}"
        if count * _BYTES[keyword] > len(data) - match.end():
            problem = f"{match[0].decode().strip()} announces more than the file holds"
            raise damaged(places[keyword], problem)
    return places


def _check_text(text: bytes) -> dict[bytes, str]:
    """Count the numbers after the keywords of the grid. Returns the place of each keyword."""
    places: dict[bytes, str] = {}
    words = list(_WORD.finditer(text))
    names = [word[0].lower() for word in words]
    starts = [word.start() for word in words] + [len(text)] * 2
    pending: dict[bytes, int] = {}  # since version 5, a list of cells is two arrays
    for i, (word, keyword) in enumerate(zip(words, names, strict=True)):
        if keyword in (b"cell_data", b"point_data"):
            break
        head = text[word.end() : min(word.end() + 1000, starts[i + 1])].split(None, 3)[:3]
        counts = [int(number) for number in head if number.isdigit() and len(number) < 100]
        # In field data, these words may be entries of an array of strings.
        if keyword not in pending and (not counts or keyword not in (*_BYTES, b"dimensions")):
            continue
        place = places[keyword] = line_at(text, word.start())
        if keyword == b"dimensions":
            if math.prod(counts) >= 2**31:
                raise damaged(place, "the dimensions are absurdly large")
            continue
        if keyword in pending or keyword == b"points":  # the numbers follow the name of their type
            expected = pending[keyword] if keyword in pending else 3 * counts[0]
            found = len(token_offsets(text[starts[i + 1] : starts[i + 2]])) - 1
        elif keyword not in _CELL_LISTS:
            expected = counts[0]
            found = len(token_offsets(text[word.end() : starts[i + 1]])) - 1
        elif len(counts) < 2:
            raise damaged(place, f"{keyword.decode().upper()} lacks its counts")
        elif names[i + 1 : i + 2] == [b"offsets"]:
            pending = {b"offsets": counts[0], b"connectivity": counts[1]}
            continue
        else:
            expected = counts[1]
            found = len(token_offsets(text[word.end() : starts[i + 1]])) - 2
        if found != expected:
            raise damaged(place, f"{expected} numbers are announced, but {max(found, 0)} follow")
        if keyword in _CELL_LISTS:
            stream = TextStream(text, word.end(), starts[i + 1])
            stream.take(2, "i4")
            stream.lists(min(counts[0], expected + 1), least=0)
            stream.finish()
    end = line_at(text, len(text))
    if places.keys() == {b"points"}:
        raise ValueError(f"{end}: the file has points, but no cells. Save it again with its cells.")
    if not places or (b"cells" in places and b"cell_types" not in places):
        raise damaged(end, "the file ends before its cells and their types")
    return places
