"""Array types and index helpers that every layer uses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Floats: TypeAlias = npt.NDArray[np.floating[Any]]
Ints: TypeAlias = npt.NDArray[np.integer[Any]]
Bools: TypeAlias = npt.NDArray[np.bool_]

#: Numbers in the largest temporary array of one chunk of work.
CHUNK_SIZE = 2**20


def offsets_of(counts: npt.ArrayLike) -> Ints:
    """Start of each of consecutive runs with the given lengths, and the end of the last."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: Ints, counts: Ints) -> Ints:
    """``arange(start, start + count)`` for each pair, concatenated."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Slices over ``count`` items that take ``cost`` numbers each, of bounded memory."""
    step = max(1, CHUNK_SIZE // max(1, cost))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def classify(*keys: npt.NDArray[Any]) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns in lexicographic order.

    Returns:
        The first row of each class, and the class of each row.
    """
    order = np.lexsort(keys[::-1])
    new = np.zeros(len(order), dtype=bool)
    new[:1] = True
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    classes = np.empty(len(order), dtype=np.int64)
    classes[order] = np.cumsum(new) - 1
    return order[new], classes


def groups(*keys: npt.NDArray[Any]) -> list[Ints]:
    """The rows of each class of :func:`classify`, in increasing order."""
    members = Ragged.from_rows(classify(*keys)[1])
    return np.split(members.values, members.offsets[1:-1]) if len(members) else []


def sum_rows(rows: Ints, values: npt.NDArray[Any], count: int) -> Floats:
    """Add ``values[i]``, of any shape, to row ``rows[i]`` of ``count`` rows of zeros."""
    width = int(np.prod(values.shape[1:]))
    slots = rows[:, None].astype(np.int64) * width + np.arange(width)
    total = np.bincount(slots.ravel(), values.ravel(), minlength=count * width)
    return total.astype(float, copy=False).reshape(count, *values.shape[1:])


@dataclass(frozen=True)
class Ragged:
    """Rows of integers of different lengths: row ``i`` is ``values[offsets[i]:offsets[i + 1]]``."""

    values: Ints
    offsets: Ints

    @classmethod
    def from_counts(cls, values: npt.ArrayLike, counts: npt.ArrayLike) -> Ragged:
        """Cut ``values`` into rows of the given lengths."""
        return cls(np.asarray(values, dtype=np.int64), offsets_of(counts))

    @classmethod
    def from_matrix(cls, matrix: Ints) -> Ragged:
        """The rows of a two-dimensional array."""
        return cls.from_counts(matrix.ravel(), np.full(len(matrix), matrix.shape[1]))

    @classmethod
    def from_rows(cls, rows: Ints, count: int = 0) -> Ragged:
        """Invert a map: row ``r`` lists, in order, every ``i`` with ``rows[i] == r``."""
        return cls.from_counts(np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count))

    @classmethod
    def concatenate(cls, parts: Iterable[Ragged]) -> Ragged:
        """The rows of all ``parts``, one part after the other."""
        none = np.zeros(0, dtype=np.int64)
        pairs = [(none, none), *((part.values, part.counts) for part in parts)]
        return cls.from_counts(*(np.concatenate(column) for column in zip(*pairs, strict=True)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        """Length of each row."""
        return np.diff(self.offsets)

    @property
    def rows(self) -> Ints:
        """Row of each value."""
        return np.repeat(np.arange(len(self)), self.counts)

    def take(self, rows: Ints) -> Ragged:
        """The given rows."""
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged.from_counts(self.values[ranges(self.offsets[rows], counts)], counts)

    def padded(self, rows: Ints, width: int) -> tuple[Ints, Bools]:
        """Non-empty rows as a matrix, filled with each row's last value, and where it is real."""
        index = self.offsets[rows, None] + np.arange(width)
        last = self.offsets[rows + 1, None] - 1
        return self.values[np.minimum(index, last)], index <= last
