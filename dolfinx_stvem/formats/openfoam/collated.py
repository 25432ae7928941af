"""Collated files, which hold the files of several processors as blocks of bytes."""

import re
from functools import cached_property
from pathlib import Path

from dolfinx_stvem.formats.openfoam.files import BLANK, HEADER, HEADER_SIZE, FoamFile, Header
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.text import opened

#: The number of bytes that hold the text between two blocks.
_GAP_SIZE = 1024

_BLOCK_START = rb"%b(?:[Pp]rocessor\d+\s+)?(\d{1,18})\s*\(" % BLANK
_FIRST_BLOCK = re.compile(HEADER.pattern + _BLOCK_START)
_NEXT_BLOCK = re.compile(rb"\);?" + _BLOCK_START)
_HAS_HEADER = re.compile(BLANK + b"FoamFile")


class CollatedFile:
    """A collated file, of which only the blocks that are asked for are read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        #: The first byte and the length of each block that has been found.
        self._spans: list[tuple[int, int]] = []

    def block(self, number: int, limit: int) -> FoamFile:
        """Open a block, with a ``limit`` as for :class:`FoamFile`."""
        data = self._read(number)
        return FoamFile(data, limit, None if _HAS_HEADER.match(data) else self._header)

    @cached_property
    def _header(self) -> Header:
        """The header of the first block, which holds for those without one."""
        return FoamFile(self._read(0, HEADER_SIZE)).header

    def _read(self, number: int, most: int | None = None) -> bytes:
        """Read a block, or at ``most`` some bytes of it."""
        with opened(self._path) as file:
            while len(self._spans) <= number:
                position = file.seek(sum(self._spans[-1]) if self._spans else 0)
                if self._spans:
                    found = _NEXT_BLOCK.match(file.read(_GAP_SIZE))
                else:
                    found = _FIRST_BLOCK.search(file.read(HEADER_SIZE))
                if found is None:
                    raise damaged(f"byte {position}", f"block {len(self._spans)} is missing")
                self._spans.append((position + found.end(), int(found[1])))
            start, size = self._spans[number]
            # Deflation packs at most about a thousand bytes into one.
            fits = size <= self._path.stat().st_size * (1100 if self._path.suffix == ".gz" else 1)
            if not (fits and file.seek(start + size) and file.read(1) == b")"):
                raise damaged(f"byte {start}", f"block {number} does not end after {size} bytes")
            file.seek(start)
            return file.read(min(size, most or size))
