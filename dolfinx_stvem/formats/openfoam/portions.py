"""One rank's share of the lists in a file, which is read in portions and never held as a whole."""

import re
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.formats.openfoam.files import (
    BLANK,
    HEADER,
    HEADER_SIZE,
    FoamFile,
    without_comments,
)
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file
from dolfinx_stvem.formats.parsing.text import opened
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, Ragged

#: The bytes of text that are parsed at a time.
PORTION = 2**16

#: A count, and then the value of a uniform list or a parenthesis. The count 0 may stand alone.
_LIST_START = re.compile(BLANK + rb"(\d{1,18})\s*(?:\{(\d{1,18})\}|\(|(?<!\d\d)(?<=0))")


class LongList:
    """The list in a file of points, faces or labels, laid out as OpenFOAM itself writes it.

    Attributes:
        count: The number of its items.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with errors_in_file(path), opened(path) as file:
            if (header := HEADER.search(file.read(HEADER_SIZE))) is None:
                raise damaged("byte 0", "the header is missing")
            self._header = FoamFile(header[0]).header
            self._start = file.seek(header.end())
            self._compact = self._header.kind == "faceCompactList"
            self.count = _start_list(file)[0] - self._compact

    def labels(self, rows: range) -> Ints:
        """Read some whole numbers, as far as the list has them."""
        with errors_in_file(self._path), opened(self._path) as file:
            file.seek(self._start)
            return self._labels(file, rows)

    def points(self, rows: range) -> Floats:
        """Read some vectors."""
        with errors_in_file(self._path), opened(self._path) as file:
            file.seek(self._start)
            _start_list(file)
            if self._header.binary:
                numbers = range(3 * rows.start, 3 * rows.stop)
                values = self._binary(file, self._header.scalar[0], numbers, 3 * self.count)
                return values.astype(float).reshape(-1, 3)
            parts = (text.points() for text in self._portions(file, nested=True))
            return np.concatenate([part[kept] for part, kept in _within(parts, rows)])

    def faces(self, rows: range) -> Ragged:
        """Read some faces."""
        with errors_in_file(self._path), opened(self._path) as file:
            file.seek(self._start)
            if self._compact:
                offsets = self._labels(file, range(rows.start, rows.stop + 1))
                return Ragged(self._labels(file, range(*offsets[[0, -1]])), offsets - offsets[0])
            if self._header.binary:
                raise ValueError("The faces are in the binary format of an old version.")
            _start_list(file)
            parts = (text.faces()[0] for text in self._portions(file, nested=True))
            return Ragged.concatenate([part.take(kept) for part, kept in _within(parts, rows)])

    def _labels(self, file: BufferedIOBase, rows: range) -> Ints:
        """Read some numbers of the next list, and move past it."""
        count, uniform = _start_list(file)
        rows = range(min(rows.start, count), min(rows.stop, count))
        if count == 0:
            return NO_INDICES
        if uniform is not None:
            return np.full(len(rows), int(uniform))
        if self._header.binary:
            return self._binary(file, self._header.label[0], rows, count).astype(np.int64)
        parts = (text.labels()[0] for text in self._portions(file, nested=False))
        return np.concatenate([part[kept] for part, kept in _within(parts, rows)])

    def _binary(self, file: BufferedIOBase, code: str, wanted: range, count: int) -> Any:
        """Read some of the next ``count`` numbers, and move past the end of their list."""
        dtype = np.dtype(self._header.order + code)
        start = file.tell()
        file.seek(start + count * dtype.itemsize)
        if file.read(1) != b")":
            raise damaged(f"byte {start}", f"the list does not end after {count} numbers")
        file.seek(start + wanted.start * dtype.itemsize)
        values = np.frombuffer(file.read(len(wanted) * dtype.itemsize), dtype)
        file.seek(start + count * dtype.itemsize + 1)
        return values

    def _portions(self, file: BufferedIOBase, nested: bool) -> Iterator[FoamFile]:
        """Cut the rest of a list in text into short lists. Only a flat one may have a successor."""
        rest = b""
        while portion := file.read(PORTION) + file.readline():
            if not nested and (end := portion.find(b")")) >= 0:
                file.seek(file.tell() - len(portion) + end + 1)
                portion = portion[: end + 1]
            text = rest + without_comments(portion)
            if text.count(b")") > text.count(b"("):
                yield FoamFile(b"(" + text, header=self._header)
                return
            end = text.rfind(b")") + 1 if nested else len(text)
            rest = text[end:]
            yield FoamFile(b"(%b)" % text[:end], header=self._header)
        raise damaged(f"byte {file.tell()}", "the file ends too early")


def _start_list(file: BufferedIOBase) -> tuple[int, bytes | None]:
    """Move into a list. Return its count, and the value of all items if it is given only once."""
    position = file.tell()
    if (found := _LIST_START.match(file.read(HEADER_SIZE))) is None:
        raise damaged(f"byte {position}", "no list with a count starts here")
    file.seek(position + found.end())
    return int(found[1]), found[2]


def _within(parts: Iterator[Any], rows: range) -> Iterator[tuple[Any, Ints]]:
    """Yield the consecutive parts of a list, each with its own numbers for those of the rows."""
    start = 0
    for part in parts:
        yield part, np.arange(max(rows.start - start, 0), min(rows.stop - start, len(part)))
        start += len(part)
