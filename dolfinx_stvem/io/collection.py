"""The ``.pvd`` file of a series, which lists the file of each time."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from dolfinx_stvem.io.atomic import atomic, replace_end

_START = b'<VTKFile type="Collection" version="2.2">\n  <Collection>\n'
_END = b"  </Collection>\n</VTKFile>\n"


class Collection:
    """The times of a series, each with the number of its files.

    A time after all others is appended to the file, at a cost that does not depend on their number.
    Any other change replaces the file. The methods do not communicate.

    Args:
        path: The ``.pvd`` file. The data are in a folder of the same name.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        #: The pairs of a time and a number, in the order of time.
        self._entries: list[tuple[float, int]] = []
        self._next_number = 0
        #: How many of the first entries the file lists, or None if it lists others too.
        self._saved: int | None = None
        #: The size of the file when it was last saved.
        self._size = 0

    @classmethod
    def read(cls, path: Path) -> Collection:
        """Take up the times that a file lists."""
        collection = cls(path)
        try:
            for entry in ElementTree.parse(path).iter("DataSet"):
                number = int(Path(entry.attrib["file"]).stem)
                collection.add(float(entry.attrib["timestep"]), number)
        except (ElementTree.ParseError, KeyError, ValueError):
            raise ValueError(
                f"{path} is not a series of VTKWriter, so it cannot be continued. Move it away, or "
                "choose another name."
            ) from None
        return collection

    def __len__(self) -> int:
        return len(self._entries)

    def number(self, time: float) -> int:
        """Return the number of a time that is listed, and for any other time an unused one."""
        position, listed = self._find(time)
        return self._entries[position][1] if listed else self._next_number

    def index_file(self, number: int) -> Path:
        """Return the path of the ``.pvtu`` file that has a number."""
        return self._path.with_suffix("") / f"{number:06d}.pvtu"

    def add(self, time: float, number: int) -> None:
        """List a time, unless it is listed already."""
        position, listed = self._find(time)
        if listed:
            return
        if position < len(self._entries):
            self._saved = None
        self._entries.insert(position, (time, number))
        self._next_number = max(self._next_number, number + 1)

    def drop_after(self, time: float) -> None:
        """Forget the later times, and free their numbers."""
        position = bisect_right(self._entries, time, key=lambda entry: entry[0])
        if position < len(self._entries):
            del self._entries[position:]
            self._next_number = max((number for _, number in self._entries), default=-1) + 1
            self._saved = None

    def save(self) -> None:
        """Bring the file up to date. It is a valid series at every moment."""
        saved, self._saved = self._saved, None
        if saved is None or not self._append(self._lines(saved)):
            with atomic(self._path) as file:
                self._size = file.write(_START + self._lines(0) + _END)
        self._saved = len(self._entries)

    def _append(self, lines: bytes) -> bool:
        """Add some lines to the list in the file, and tell whether that was possible."""
        with suppress(OSError):
            if self._path.stat().st_size == self._size:
                replace_end(self._path, len(_END), lines + _END)
                self._size += len(lines)
                return True
        return False

    def _find(self, time: float) -> tuple[int, bool]:
        """Return the place of a time among the entries, and whether it is listed."""
        position = bisect_left(self._entries, time, key=lambda entry: entry[0])
        return position, position < len(self._entries) and self._entries[position][0] == time

    def _lines(self, start: int) -> bytes:
        """Return the lines of the file for the entries from a position on."""
        lines = []
        for time, number in self._entries[start:]:
            name = self.index_file(number).relative_to(self._path.parent).as_posix()
            entry = ElementTree.Element("DataSet", timestep=repr(time), file=name)
            lines.append(b"    " + ElementTree.tostring(entry) + b"\n")
        return b"".join(lines)
