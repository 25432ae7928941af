"""The search for intersecting axis-aligned boxes."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from dolfinx_stvem.util.arrays import (
    CHUNK_SIZE,
    IN_CACHE,
    NO_INDICES,
    Floats,
    Ints,
    Ragged,
    chunks,
    groups,
    ranges,
)

#: The most boxes that a search tries one by one.
_LARGEST_GROUP = 128


class Boxes:
    """Closed axis-aligned boxes, indexed for many searches.

    Boxes of similar size share a k-d tree of their centres, so a search in a strongly graded
    mesh does not look among the small boxes with the radius of the large ones.

    Args:
        low: The lower corners, shape ``(n, d)``.
        high: The upper corners, shape ``(n, d)``.
    """

    def __init__(self, low: Floats, high: Floats) -> None:
        self._low = np.asarray(low, dtype=float)
        self._high = np.asarray(high, dtype=float)
        self._levels: list[tuple[Ints, cKDTree, float]] = []
        if len(self._low) == 0:
            return
        self._first = self._low.min(axis=0)
        self._last = self._high.max(axis=0)
        self._unit = _typical_shape(self._low, self._high)
        self._round_off = 8 * np.spacing(((self._last - self._first) / self._unit).max())
        centres, radii = self._cubes(self._low, self._high)
        for members in _by_size(radii, self._round_off):
            self._levels.append((members, _tree(centres[members]), float(radii[members].max())))

    def overlaps(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """Find every pair of a given box and a stored box that share a point.

        Args:
            low: The lower corners of the queries, shape ``(m, d)``. A query with a NaN meets
                nothing.
            high: The upper corners of the queries, which equal ``low`` for points.

        Returns:
            The query and the stored box of each pair, sorted by query and then by box.
        """
        found = [NO_INDICES]
        if self._levels and len(low):
            low = np.maximum(low, self._first)
            high = np.minimum(high, self._last)
            for query, box in self._candidates(low, high):
                meet = np.ones(len(query), dtype=bool)
                for axis in range(low.shape[1]):
                    meet &= low[query, axis] <= self._high[box, axis]
                    meet &= high[query, axis] >= self._low[box, axis]
                found.append(query[meet] * len(self._low) + box[meet])
        return np.divmod(np.sort(np.concatenate(found)), max(1, len(self._low)))

    def _candidates(self, low: Floats, high: Floats) -> Iterator[tuple[Ints, Ints]]:
        """Yield the pairs whose enclosing cubes may meet, in batches of bounded size."""
        queries = np.flatnonzero((low <= high).all(axis=1))
        centres, radii = self._cubes(low[queries], high[queries])
        smallest = min(radius for _, _, radius in self._levels)
        for waiting in _by_size(radii, max(smallest / 4, self._round_off)):
            step = 1024
            if len(waiting) > step:  # neighbours in one batch visit the same parts of a tree
                waiting = waiting[_tree(centres[waiting]).indices]
            while len(waiting):
                batch = waiting[:step]
                waiting = waiting[step:]
                tree = _tree(centres[batch])
                reach = radii[batch].max() + self._round_off
                count = 1
                for members, stored, radius in self._levels:
                    pairs = tree.sparse_distance_matrix(
                        stored, reach + radius, p=np.inf, output_type="ndarray"
                    )
                    count += len(pairs)
                    yield queries[batch[pairs["i"]]], members[pairs["j"]]
                step = max(1, min(4 * step, step * CHUNK_SIZE // count))

    def _cubes(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the centre and half side of a cube around each box, in the trees' coordinates."""
        low = (low - self._first) / self._unit
        high = (high - self._first) / self._unit
        return (low + high) / 2, (high - low).max(axis=1) / 2


class GroupedBoxes(Boxes):
    """Boxes in compact groups, of which only the boxes around the groups are indexed.

    That takes far less time and memory where the boxes of a group overlap each other anyway, as do
    those of the cones in a polyhedron.

    Args:
        low: The lower corners, shape ``(n, d)``.
        high: The upper corners, shape ``(n, d)``.
        offsets: Group ``i`` has the boxes ``offsets[i]:offsets[i + 1]``. A large one is divided.
    """

    def __init__(self, low: Floats, high: Floats, offsets: Ints) -> None:
        numbers = -(-np.diff(offsets) // _LARGEST_GROUP)
        steps = Ragged.consecutive(numbers).positions
        starts = offsets[:-1].repeat(numbers) + _LARGEST_GROUP * steps
        super().__init__(np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts))
        self._offsets = np.append(starts, len(low))
        self._members = low, high

    def overlaps(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        all_queries, all_groups = super().overlaps(low, high)
        first, last = self._members
        found = [np.zeros((2, 0), dtype=np.int64)]
        for part in chunks(len(all_queries), IN_CACHE * len(first) // len(self._offsets)):
            starts = self._offsets[all_groups[part]]
            counts = self._offsets[all_groups[part] + 1] - starts
            query, box = all_queries[part].repeat(counts), ranges(starts, counts)
            for axis in range(low.shape[1]):
                meet = (low[:, axis][query] <= last[:, axis][box]) & (
                    high[:, axis][query] >= first[:, axis][box]
                )
                query, box = query.compress(meet), box.compress(meet)
            found.append(np.array([query, box]))
        query, box = np.concatenate(found, axis=1)
        return query, box


def _typical_shape(low: Floats, high: Floats) -> Floats:
    """Return the unit along each axis that turns the average box into a cube, as in a sheet."""
    sides = high - low
    longest = sides.max(axis=1, keepdims=True)
    shape = (sides / np.where(longest > 0, longest, 1)).mean(axis=0)
    stacked = (shape > 1e-6) & (low.max(axis=0) > high.min(axis=0))
    return np.where(stacked, shape, shape.max() or 1.0)


def _by_size(radii: Floats, smallest: float) -> list[Ints]:
    """Group radii that are within a factor 2 of each other, or all below ``smallest``."""
    return groups(np.frexp(np.maximum(radii, smallest))[1])


def _tree(points: Floats) -> cKDTree:
    return cKDTree(points, balanced_tree=False)
