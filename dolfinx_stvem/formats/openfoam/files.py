"""The syntax of the files in a polyMesh folder: a header, and then lists as text or binary."""

import re
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.parsing.errors import PlaceFunction, checked_lists, damaged, refuse_any
from dolfinx_stvem.formats.parsing.streams import (
    BinaryStream,
    TextStream,
    finite_coordinates,
    whole_numbers,
)
from dolfinx_stvem.formats.parsing.text import line_at, normalise, quoted
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Floats, Ints, Ragged

#: The first word or the list of labels that each keyword of a dictionary has.
Entries = dict[str, str | Ints]

#: A header, and the number of bytes that hold any.
HEADER = re.compile(rb"FoamFile\s*\{(?:[^{}]|\{[^{}]*\})*+\}")
HEADER_SIZE = 2**16

_COMMENT = rb"//[^\n\r]*|/\*(?s:.*?)\*/"
#: Any white space and comments.
BLANK = rb"(?:\s|%b)*+" % _COMMENT
_STRING = rb'"(?:[^"\\]|\\.)*+"'
_TOKEN = re.compile(rb"%b(%b|[(){};]|(?:[^\s(){};/\"]|/(?![/*]))++|)" % (BLANK, _STRING))
_STRING_OR_COMMENT = re.compile(rb"%b|%b" % (_STRING, _COMMENT))
#: An entry with one word or string, as most are.
_SHORT_ENTRY = re.compile(rb"\s*+(\w++)(?<!Labels)\s++(%b|[\w.+-]++)\s*+;" % _STRING)
_BINARY = re.compile(rb"FoamFile\s*\{[^}]*?\bformat\s+binary\s*;")
#: The end of a binary list, and what may follow it. Numbers are unlikely to look like this.
_BINARY_END = re.compile(rb"\)\s*(?:\Z|/[/*][^\0]|[;)](?:\Z|[^\0])|\d+\s*(?:[({/]|\Z))")
#: The numbers in an item of each type of list.
_COMPONENTS = {b"List<scalar>": 1, b"List<vector>": 3, b"List<tensor>": 9}


class Header(NamedTuple):
    """What the header of a file says about its lists.

    Attributes:
        binary: Whether they are binary.
        kind: Their class.
        order: The order of the bytes of a number, as NumPy writes it.
        label: The types that a whole number may have, the usual one first.
        scalar: The types that a real number may have, the usual one first.
    """

    binary: bool
    kind: str = ""
    order: str = "<"
    label: tuple[str, ...] = ("i4", "i8")
    scalar: tuple[str, ...] = ("f8", "f4")

    def with_entries(self, entries: Entries) -> "Header":
        """Take the class, and what a text such as ``LSB;label=32`` says about the numbers."""
        arch = str(entries.get("arch"))
        label = re.search(r"label=(32|64)", arch)
        scalar = re.search(r"scalar=(32|64)", arch)
        return self._replace(
            kind=str(entries.get("class")),
            order=">" if "MSB" in arch else "<",
            label=(f"i{int(label[1]) // 8}",) if label else self.label,
            scalar=(f"f{int(scalar[1]) // 8}",) if scalar else self.scalar,
        )


class FoamFile:
    """A reader of one file. It starts just after the header.

    Args:
        data: The bytes of the file.
        limit: The most items that a list may have. The file's size is no bound, since a list of
            equal items takes no room.
        header: The header, if the bytes are a part of a file and have none of their own.

    Attributes:
        header: The header.
    """

    def __init__(self, data: bytes, limit: int = 0, header: Header | None = None) -> None:
        self.header = header or Header(_BINARY.search(data, 0, HEADER_SIZE) is not None)
        self._binary = self.header.binary
        self._data = data if self._binary else without_comments(normalise(data))
        self._limit = limit
        self._position = 0
        if header is None:
            self._expect(b"FoamFile")
            self._expect(b"{")
            self.header = self.header.with_entries(self._entries())

    def place(self) -> str:
        """Name the line or byte that has been reached."""
        return f"byte {self._position}" if self._binary else line_at(self._data, self._position)

    def labels(self) -> tuple[Ints, PlaceFunction]:
        """Read a list of whole numbers, with the place of each."""
        values, locate = self._flat_list(self.header.label)
        return whole_numbers(values, locate), locate

    def points(self) -> Floats:
        """Read a list of vectors."""
        if self._binary:
            return finite_coordinates(*self._flat_list(self.header.scalar, 3)).reshape(-1, 3)
        stream, rows = self._nested_list()
        refuse_any(
            rows.counts != 3,
            stream.places(rows.offsets),
            lambda i: f"a point has {rows.counts[i]} coordinates",
        )
        return stream.reals_at(rows.values).reshape(-1, 3)

    def faces(self) -> tuple[Ragged, PlaceFunction]:
        """Read a list of faces, with the place of each of their vertices."""
        if self.header.kind == "faceCompactList":
            offsets, locate_offset = self.labels()
            values, locate = self.labels()
            offsets = offsets if len(offsets) else np.zeros(1, dtype=np.int64)  # no faces at all
            return checked_lists(values, offsets, locate_offset), locate
        if self._binary:
            return self._binary_faces()
        stream, rows = self._nested_list()
        return Ragged(stream.integers_at(rows.values), rows.offsets), stream.places(rows.values)

    def dictionaries(self) -> dict[str, Entries]:
        """Read a list of named dictionaries, such as the patches or the zones."""
        count = self._count()
        if count == 0 and self._peek() != b"(":
            return {}
        self._expect(b"(")
        found = {}
        while (name := self._word()) != b")":
            self._expect(b"{")
            found[_decoded(name)] = self._entries()
        self._check_count(count, len(found))
        return found

    def _entries(self) -> Entries:
        """Read the rest of a dictionary."""
        entries: Entries = {}
        while True:
            if short := _SHORT_ENTRY.match(self._data, self._position):
                entries[_decoded(short[1])] = _decoded(short[2])
                self._position = short.end()
                continue
            if (token := self._word()) == b"}":
                return entries
            key = _decoded(token)
            if key.endswith("Labels"):
                if self._peek() == b"List<label>":
                    self._word()
                entries[key] = self.labels()[0]
                self._expect(b";")
            elif key != ";":
                entries[key] = _decoded(self._peek())
                self._skip_value()

    def _skip_value(self) -> None:
        """Skip a dictionary, or else everything up to the next semicolon."""
        is_dictionary = self._peek() == b"{"
        depth = 0
        while True:
            token = self._word()
            depth += (token == b"{") - (token == b"}")
            if depth == 0 and token == (b"}" if is_dictionary else b";"):
                return
            if self._binary and token in _COMPONENTS:
                self._flat_list(self.header.scalar, _COMPONENTS[token])
            elif self._binary and token in (b"List<label>", b"List<bool>"):
                self._flat_list(("i1",) if b"bool" in token else self.header.label)

    def _flat_list(self, codes: tuple[str, ...], width: int = 1) -> tuple[Array, PlaceFunction]:
        """Read ``n(v1 ... vn)`` or ``n{v}``. In a binary file, an item has ``width`` numbers.

        Their type is the first of the ``codes`` with which the list ends where it should.
        """
        count = self._count()
        if count == 0 and self._peek() != b"(":
            return NO_INDICES, lambda _: self.place()
        if self._peek() == b"{":
            return self._uniform_list(count or 0), lambda _: self.place()
        self._expect(b"(")
        if self._binary:
            raw = BinaryStream(self._data, self._position, len(self._data), self.header.order)
            size = width * (count or 0)
            ends = {code: self._position + size * raw.width(code) for code in codes}
            fitting = (code for code, end in ends.items() if self._ends_list(end))
            code = next(fitting, codes[0])
            locate = raw.locator(code)
            values = raw.take(size, code)
            self._position = raw.position
            self._expect(b")")
            return values, locate
        stream = self._numbers(self._data.find(b")", self._position))
        self._check_count(count, stream.end)
        return stream.values, stream.place

    def _ends_list(self, position: int) -> bool:
        return position < len(self._data) and _BINARY_END.match(self._data, position) is not None

    def _uniform_list(self, count: int) -> Ints:
        """Read the value that all items of a list have."""
        if count > self._limit:
            problem = f"{count} items are announced, but the mesh has room for {self._limit}"
            raise damaged(self.place(), problem)
        self._expect(b"{")
        value = self._count()
        self._expect(b"}")
        return np.full(count, -1 if value is None else value)

    def _nested_list(self) -> tuple[TextStream, Ragged]:
        """Read the file's last list, of lists as text. Returns the positions of their items."""
        count = self._count()
        self._expect(b"(")
        stream = self._numbers(self._data.rfind(b")", self._position))
        starts = stream.after("(")
        ends = stream.after(")")
        if len(starts) != len(ends):
            raise damaged(self.place(), "the list is not closed")
        self._check_count(count, len(starts))
        # Before each list, there may be its count and nothing else.
        firsts = np.append(starts, stream.end)
        gaps = firsts - np.append(0, ends)
        sizes = np.append(ends - starts, -1)
        counted = np.flatnonzero(gaps == 1)
        wrong = (gaps != 0) & (gaps != 1)
        wrong[counted] = stream.values[firsts[counted] - 1] != sizes[counted]
        wrong[:-1] |= ends < starts
        refuse_any(wrong, stream.places(firsts - 1), lambda _: "a list does not fit its count")
        return stream, Ragged.from_ranges(starts, ends - starts)

    def _binary_faces(self) -> tuple[Ragged, PlaceFunction]:
        """Read faces that have a count each, as old versions of OpenFOAM write them."""
        count = self._count()
        self._expect(b"(")
        start = self.place()
        rows = []
        while self._peek() != b")":
            rows.append(self._flat_list(self.header.label)[0])
        self._check_count(count, len(rows))
        faces = Ragged.from_counts(np.concatenate([NO_INDICES, *rows]), list(map(len, rows)))
        return faces, lambda i: f"{start}, face {faces.rows[i]}"

    def _numbers(self, end: int) -> TextStream:
        """Return the numbers up to a closing parenthesis at ``end``, and move past it."""
        if end < 0:
            raise damaged(self.place(), "the list that starts here is not closed")
        stream = TextStream(self._data, self._position, end, separators=b"()")
        self._position = end + 1
        return stream

    def _count(self) -> int | None:
        """Read the count before a list, if there is one."""
        return int(self._word()) if re.fullmatch(rb"\d{1,18}", self._peek()) else None

    def _check_count(self, count: int | None, found: int) -> None:
        if count not in (None, found):
            raise damaged(self.place(), f"{count} items are announced, but the list has {found}")

    def _expect(self, token: bytes) -> None:
        if (found := self._word()) != token:
            raise damaged(self.place(), f"{quoted(found)} stands where {quoted(token)} is due")

    def _word(self) -> bytes:
        """Read the next word, string or sign."""
        match = self._next()
        self._position = match.end()
        if not match[1]:
            raise damaged(self.place(), "the file ends too early")
        return match[1]

    def _peek(self) -> bytes:
        return self._next()[1]

    def _next(self) -> re.Match[bytes]:
        match = _TOKEN.match(self._data, self._position)
        assert match is not None  # the pattern matches nothing too
        return match


def without_comments(text: bytes) -> bytes:
    """Replace each comment by its line breaks. Searching for a slash passes over lists at once."""
    parts: list[bytes] = []
    position = 0
    while (slash := text.find(b"/", position)) >= 0:
        quote = text.find(b'"', position, slash)
        start = slash if quote < 0 else quote
        found = _STRING_OR_COMMENT.match(text, start)
        end = found.end() if found else start + 1
        if found and quote < 0:
            parts += text[position:start], b" " + b"\n" * found[0].count(b"\n")
        else:
            parts.append(text[position:end])
        position = end
    return b"".join([*parts, text[position:]])


def _decoded(token: bytes) -> str:
    return (token if token.isascii() else normalise(token)).decode().strip('"')
