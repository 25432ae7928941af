"""The search for intersecting axis-aligned boxes."""

from collections.abc import Callable, Iterator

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
        #: The corners of the box around all boxes, which are infinite if there are none.
        self.hull = self._low.min(axis=0, initial=np.inf), self._high.max(axis=0, initial=-np.inf)
        if len(self._low) == 0:
            return
        self._first, self._last = self.hull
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
    """Boxes in compact groups, of which only the boxes around the groups are kept and indexed.

    That takes far less time and memory where the boxes of a group overlap each other anyway, as do
    those of the cones in a polyhedron.

    Args:
        boxes_of: A function that returns the lower and the upper corners of some of the boxes,
            shape ``(n, d)`` each.
        offsets: Group ``i`` has the boxes ``offsets[i]:offsets[i + 1]``. A large one is divided.
    """

    def __init__(self, boxes_of: Callable[[Ints], tuple[Floats, Floats]], offsets: Ints) -> None:
        numbers = -(-np.diff(offsets) // _LARGEST_GROUP)
        steps = Ragged.consecutive(numbers).positions
        self._starts = offsets[:-1].repeat(numbers) + _LARGEST_GROUP * steps
        self._counts = np.diff(np.append(self._starts, offsets[-1]))
        self._boxes_of = boxes_of
        self._count = int(offsets[-1])
        self._cost = IN_CACHE * self._count // max(1, len(self._starts))
        lows, highs = ([corners] for corners in boxes_of(NO_INDICES))
        for part in chunks(len(self._starts), self._cost):
            members = Ragged.from_ranges(self._starts[part], self._counts[part])
            low, high = boxes_of(members.values)
            lows.append(members.reduce(np.minimum, low))
            highs.append(members.reduce(np.maximum, high))
        super().__init__(np.concatenate(lows), np.concatenate(highs))

    def overlaps(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        queries, hit = super().overlaps(low, high)
        by_group = np.argsort(hit)
        found = [NO_INDICES]
        for part in chunks(len(by_group), self._cost):
            distinct, rows = np.unique(hit[by_group[part]], return_inverse=True)
            members = Ragged.from_ranges(self._starts[distinct], self._counts[distinct])
            first, last = self._boxes_of(members.values)
            counts = members.counts[rows]
            query, box = (
                queries[by_group[part]].repeat(counts),
                ranges(members.offsets[rows], counts),
            )
            for axis in range(low.shape[1]):
                meet = low[:, axis][query] <= last[:, axis][box]
                meet &= high[:, axis][query] >= first[:, axis][box]
                query, box = query.compress(meet), box.compress(meet)
            found.append(query * self._count + members.values[box])
        return np.divmod(np.sort(np.concatenate(found)), max(1, self._count))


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
