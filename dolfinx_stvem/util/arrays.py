"""Array types and index helpers that every layer uses."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from scipy.linalg.blas import dasum

Array: TypeAlias = npt.NDArray[Any]
Floats: TypeAlias = npt.NDArray[np.floating[Any]]
Complexes: TypeAlias = npt.NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = npt.NDArray[np.integer[Any]]
Bools: TypeAlias = npt.NDArray[np.bool_]

#: An empty array of indices.
NO_INDICES: Ints = np.zeros(0, dtype=np.int64)

#: The size of the largest temporary array in one chunk of work.
CHUNK_SIZE = 2**20

#: A factor on the cost of an item, for chunks that shall stay in the cache with their temporaries.
IN_CACHE = 32

#: From so many rows on, it pays to pack them for sorting.
_PACKED_ROWS = 4096


def offsets_of(counts: npt.ArrayLike) -> Ints:
    """Return the start of each of consecutive runs of given lengths, and the end of the last."""
    counts = np.asarray(counts)
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    counts.cumsum(dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate ``arange(start, start + count)`` for each pair of a start and a count."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Cut ``count`` items, which take ``cost`` numbers each, into slices of bounded memory."""
    step = max(1, CHUNK_SIZE // max(1, cost))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def as_slice(indices: Ints) -> Ints | slice:
    """Return a slice in place of some consecutive indices, since it selects without a copy."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def absolute_sum(values: Floats) -> float:
    """Add up the absolute values of a vector. BLAS does that faster than NumPy at any length."""
    return dasum(values) if len(values) else 0.0


def unique(values: Ints) -> Ints:
    """Return the distinct integers, sorted. On large arrays, ``np.unique`` is far slower."""
    values = np.sort(values, axis=None)
    return values[np.diff(values, prepend=values[:1] - 1) != 0]


def sorting(*keys: Array) -> Ints:
    """Return the stable lexicographic order of the rows of some columns.

    Long columns of integers are packed into one number with the row's index, if they fit. NumPy
    sorts those several times as fast as it finds an order.
    """
    count = len(keys[0])
    if count < _PACKED_ROWS or any(key.dtype.kind != "i" for key in keys):
        return np.lexsort(keys[::-1])
    packed = np.arange(count)
    index_bits = used = (count - 1).bit_length()
    for key in keys[::-1]:
        low = int(key.min())
        if (span := int(key.max()) - low) >= 2**63:
            return np.lexsort(keys[::-1])
        offsets = key.astype(np.int64) - low
        if digits := int(np.bitwise_or.reduce(offsets)):
            unused = (digits & -digits).bit_length() - 1  # as in the nodes of trees
            if used + (span >> unused).bit_length() > 63:
                return np.lexsort(keys[::-1])
            packed |= offsets >> unused << used
            used += (span >> unused).bit_length()
    packed.sort()
    return packed & ((1 << index_bits) - 1)


def classify(*keys: Array) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns in lexicographic order.

    Returns:
        The first row of each class, and the class of each row.
    """
    order = sorting(*keys)
    new = np.zeros(len(order), dtype=bool)
    new[:1] = True
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    classes = np.empty(len(order), dtype=np.int64)
    classes[order] = np.cumsum(new) - 1
    return order[new], classes


def classify_in_order(*keys: Array) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns in the order in which they first appear.

    Returns:
        The first row of each class, and the class of each row.
    """
    first, classes = classify(*keys)
    is_first = np.zeros(len(classes), dtype=bool)
    is_first[first] = True
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first][classes]


def least_in_class(classes: Ints, *keys: Array) -> Ints:
    """Return the row with the least keys, in lexicographic order, of each class that occurs."""
    order = np.lexsort((*keys[::-1], classes))
    return order[classify(classes[order])[0]]


def groups(*keys: Array) -> list[Ints]:
    """Group the rows with equal keys, and return each group's rows in increasing order."""
    members = Ragged.from_rows(classify(*keys)[1])
    return np.split(members.values, members.offsets[1:-1]) if len(members) else []


def sum_rows(rows: Ints, values: Array, count: int) -> Floats:
    """Add ``values[i]``, of any shape, to row ``rows[i]`` of ``count`` rows of zeros."""
    width = math.prod(values.shape[1:])
    slots = rows[:, None].astype(np.int64) * width + np.arange(width)
    total = np.bincount(slots.ravel(), values.ravel(), minlength=count * width)
    return total.astype(float, copy=False).reshape(count, *values.shape[1:])


def pseudo_random(points: Floats, length: float) -> Floats:
    """Map points ``(3, n)`` to pseudo-random numbers in ``[0, 1)``, by their coordinates alone.

    The numbers are spread evenly, and are the same on any number of ranks. Points that are much
    closer than ``length`` get similar numbers.
    """
    phases = (np.sqrt([98_317.0, 196_613.0, 393_241.0]) / length) @ points
    return phases - np.floor(phases)


def in_3d(vectors: Floats) -> Floats:
    """Pad vectors ``(n, dim)`` with zeros to three coordinates."""
    padded = np.zeros((len(vectors), 3), dtype=vectors.dtype)
    padded[:, : vectors.shape[1]] = vectors
    return padded


def dot(first: Floats, second: Floats) -> Floats:
    """Return the scalar products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def lengths(vectors: Floats) -> Floats:
    """Return the Euclidean norms along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def unit_vectors(vectors: Floats) -> Floats:
    """Scale vectors to the length 1. Zero vectors stay zero."""
    return vectors / np.maximum(lengths(vectors), np.finfo(float).tiny)[..., None]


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
        """Take the rows of a two-dimensional array."""
        return cls.from_counts(matrix.ravel(), np.full(len(matrix), matrix.shape[1]))

    @classmethod
    def from_ranges(cls, starts: Ints, counts: Ints) -> Ragged:
        """Make the rows ``arange(start, start + count)``."""
        return cls.from_counts(ranges(starts, counts), counts)

    @classmethod
    def consecutive(cls, counts: Ints) -> Ragged:
        """Cut the numbers from 0 on into rows of the given lengths."""
        return cls.from_counts(np.arange(counts.sum()), counts)

    @classmethod
    def from_rows(cls, rows: Ints, count: int = 0) -> Ragged:
        """Invert a map: row ``r`` lists, in order, every ``i`` with ``rows[i] == r``."""
        return cls.from_counts(np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count))

    @classmethod
    def concatenate(cls, parts: Collection[Ragged]) -> Ragged:
        """Join the rows of all ``parts``, one part after the other."""
        values = np.concatenate([NO_INDICES, *(part.values for part in parts)])
        return cls.from_counts(values, np.concatenate([NO_INDICES, *(p.counts for p in parts)]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        """The length of each row."""
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def rows(self) -> Ints:
        """The row of each value."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def positions(self) -> Ints:
        """The position of each value within its row."""
        return np.arange(len(self.values)) - np.repeat(self.offsets[:-1], self.counts)

    def reduce(self, operation: np.ufunc, items: Array) -> Array:
        """Combine ``items``, of which there is one for each value, over each non-empty row."""
        return operation.reduceat(items, self.offsets[:-1])

    def batches(self, cost: int) -> Iterator[tuple[Ints, Ints]]:
        """Yield rows of one length, and the positions of their values with one column for each.

        Args:
            cost: How many numbers the caller computes for each value, which bounds a batch.
        """
        counts = self.counts
        for rows in groups(counts):
            length = counts[rows[0]]
            for part in chunks(len(rows), cost * length):
                yield rows[part], self.offsets[rows[part]] + np.arange(length)[:, None]

    def take(self, rows: Ints) -> Ragged:
        """Select some rows."""
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged.from_counts(self.values[ranges(self.offsets[rows], counts)], counts)

    def padded(self, rows: Ints, width: int) -> tuple[Ints, Bools]:
        """Fill up non-empty rows to ``width`` by repeating their last values.

        Returns:
            The rows as a matrix, and a mask that is false for the padding.
        """
        index = self.offsets[rows, None] + np.arange(width)
        last = self.offsets[rows + 1, None] - 1
        return self.values[np.minimum(index, last)], index <= last
