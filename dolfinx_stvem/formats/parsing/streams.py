"""Numbers taken in order from a part of a file. No count is trusted beyond what the file holds."""

import re
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged, refuse_any, zero_based
from dolfinx_stvem.formats.parsing.text import line_at, quoted
from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged

_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_NOT_A_NUMBER = re.compile(
    rb"(?<!\S)(?![-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?|nan|inf)(?!\S))\S+", re.I
)


class Stream(ABC):
    """A cursor over numbers.

    Methods take the NumPy ``code`` that the numbers have in a binary file. Text ignores it.

    Attributes:
        position: Where the next number is: its index in text, its byte in binary data.
        end: The position after the last number.
    """

    position: int
    end: int

    @abstractmethod
    def place(self, position: int) -> str:
        """Name the line or byte of a position."""

    @abstractmethod
    def width(self, code: str) -> int:
        """Return how far one number moves the position."""

    @abstractmethod
    def _view(self, count: int, code: str) -> Array:
        """Return the next numbers, which are known to exist, without moving on."""

    def locator(self, code: str = "i4", stride: int = 1) -> PlaceFunction:
        """Return the places of the items that come next, each of ``stride`` numbers."""
        start = self.position
        step = stride * self.width(code)
        return lambda i: self.place(start + i * step)

    def take(self, count: int, code: str) -> Array:
        """Read the next numbers, as they are stored."""
        left = (self.end - self.position) // self.width(code)
        if not 0 <= count <= left:
            problem = f"the data end after {left} of the {count} numbers that are due"
            raise damaged(self.place(self.position), problem)
        values = self._view(count, code)
        self.position += count * self.width(code)
        return values

    def integers(self, count: int, code: str = "i4") -> Ints:
        """Read the next numbers, which must be whole."""
        locate = self.locator(code)
        return whole_numbers(self.take(count, code), locate)

    def reals(self, rows: int, columns: int) -> Floats:
        """Read the next numbers as a matrix. They must be finite."""
        locate = self.locator("f8")
        return finite_coordinates(self.take(rows * columns, "f8"), locate).reshape(rows, columns)

    def count(self, what: str, cost: int = 1, code: str = "i4") -> int:
        """Read a number that counts items which take at least ``cost`` positions each."""
        locate = self.locator(code)
        count = int(self.integers(1, code)[0])
        room = (self.end - self.position) // cost
        if not 0 <= count <= room:
            problem = f"{count} {what} are announced, but the data that follow hold at most {room}"
            raise damaged(locate(0), problem)
        return count

    def finish(self) -> None:
        """Refuse data that are left over, as a count was too small."""
        if self.position < self.end:
            raise damaged(self.place(self.position), "there are more data than were announced")


class BinaryStream(Stream):
    """The bytes ``data[start:end]`` of a buffer, with the byte ``order`` ``"<"`` or ``">"``."""

    def __init__(self, data: Any, start: int, end: int, order: str) -> None:
        self.data = data
        self.position = start
        self.end = end
        self.order = order

    def place(self, position: int) -> str:
        return f"byte {position}"

    def width(self, code: str) -> int:
        return np.dtype(code).itemsize

    def _view(self, count: int, code: str) -> Array:
        dtype = np.dtype(code).newbyteorder(">" if self.order == ">" else "<")
        return np.frombuffer(self.data, dtype, count, self.position)


class TextStream(Stream):
    """The numbers in ``text[start:end]``, between white space and the signs in ``separators``.

    Attributes:
        values: All the numbers.
    """

    def __init__(
        self, text: bytes, start: int = 0, end: int | None = None, separators: bytes = b""
    ) -> None:
        self._text = text
        self._start = start
        self._part = text[start:end]
        words = self._part.translate(bytes.maketrans(separators, b" " * len(separators)))
        self._offsets = token_offsets(words)
        self.position = 0
        self.end = len(self._offsets)
        self.values = _parse(words) if self.end else np.zeros(0)
        if len(self.values) != self.end:
            word = _NOT_A_NUMBER.search(words)
            offset, token = (word.start(), word[0]) if word else (0, words)
            problem = f"{quoted(token)} stands where a number is due"
            if b"," in token:
                problem += " (numbers have a decimal point, and spaces between them)"
            raise damaged(line_at(text, start + offset), problem)

    def place(self, position: int) -> str:
        offset = self._offsets[min(position, self.end - 1)] if self.end else 0
        return line_at(self._text, self._start + int(offset))

    def width(self, code: str) -> int:
        return 1

    def _view(self, count: int, code: str) -> Floats:
        return self.values[self.position : self.position + count]

    def places(self, positions: Ints) -> PlaceFunction:
        """Return the places of the numbers at some positions."""
        return lambda i: self.place(int(positions.flat[i]))

    def integers_at(self, positions: Ints) -> Ints:
        """Return the numbers at some positions, which must be whole."""
        return whole_numbers(self.values[positions], self.places(positions))

    def reals_at(self, positions: Ints) -> Floats:
        """Return the numbers at some positions, which must be finite."""
        return finite_coordinates(self.values[positions], self.places(positions))

    def after(self, sign: str) -> Ints:
        """Return the position of the first number after each occurrence of a sign."""
        found = np.flatnonzero(np.frombuffer(self._part, np.uint8) == ord(sign))
        return np.searchsorted(self._offsets, found)

    def lines(self) -> tuple[Ints, Ints]:
        """Return the first position and the length of each line that has numbers left."""
        bounds = np.concatenate([[0], self.after("\n"), [self.end]])
        bounds = np.maximum(bounds, self.position)
        counts = np.diff(bounds)
        return bounds[:-1][counts > 0], counts[counts > 0]

    def lists(self, count: int, skip: int = 0, least: int = 1) -> list[int]:
        """Skip records ``k v1 ... vk`` with ``k >= least``, each after ``skip`` other numbers.

        Returns:
            The position of each ``k``.
        """
        values = self.values.data
        position = self.position
        end = self.end
        heads = []
        for _ in range(count):
            position += skip
            size: Any = values[position] if position < end else 1
            if not least <= size < end - position:
                problem = "a list of vertices is empty, or runs past the end of the data"
                raise damaged(self.place(position), problem)
            heads.append(position)
            position += int(size) + 1
        self.position = position
        return heads

    def lists_at(self, heads: npt.ArrayLike, count: int, base: int) -> tuple[Ragged, PlaceFunction]:
        """Read the records ``k v1 ... vk`` at some positions, as lists of vertices.

        Args:
            heads: The position of each ``k``.
            count: The number of vertices of the mesh.
            base: The number of the first vertex.

        Returns:
            The vertices, counted from 0, and the place of each.
        """
        heads = np.asarray(heads, dtype=np.int64)
        positions = Ragged.from_ranges(heads + 1, self.integers_at(heads))
        locate = self.places(positions.values)
        vertices = zero_based(self.integers_at(positions.values), count, base, locate)
        return Ragged(vertices, positions.offsets), locate


def token_offsets(text: bytes) -> Ints:
    """Find the first byte of each word."""
    filled = np.frombuffer(b" " + text, np.uint8) > ord(" ")
    return np.flatnonzero(filled[1:] > filled[:-1])


def whole_numbers(values: Array, locate: PlaceFunction) -> Ints:
    """Convert whole numbers of any type to 64-bit integers."""
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            wrong = (values != np.rint(values)) | (abs(values) > np.float64(2**53))
        refuse_any(wrong, locate, lambda i: f"{values.flat[i]} is not a usable whole number")
    return values.astype(np.int64)


def finite_coordinates(values: Array, locate: PlaceFunction) -> Floats:
    """Convert coordinates to double precision, and refuse any that is not finite or is huge."""
    with np.errstate(invalid="ignore"):
        x = values.astype(float)
        wrong = ~(abs(x) < 1e100)  # beyond this, volumes overflow
    refuse_any(wrong, locate, lambda i: f"{x.flat[i]} is not a usable coordinate")
    return x


def _parse(text: bytes) -> Floats:
    """Parse all numbers in some text. The result is shorter if it has other words."""
    # Indices parse several times faster as integers, and are exact as floats up to 2**53.
    dtype = float if text.translate(None, b"0123456789 \t\n") else np.int64
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # how older NumPy reports a word
        try:
            numbers = np.fromstring(text.translate(_EXPONENTS), dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            return np.zeros(0)
    return numbers.astype(float, copy=False)
