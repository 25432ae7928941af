"""The parts that come from halving cells again and again, and which of them touch.

A box is cut into ``2 ** dim`` boxes, and a simplex in two at its longest edge. Either cut depends
on nothing but the cell, so each cell is the root of one fixed :mod:`tree <.trees>` of parts. Each
facet is the root of such a tree too, on which the cells on its two sides agree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from dolfinx_stvem.element.batching import mixed
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.primitives.simplices import box_corners, facet_vertices
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints, classify, dot

#: Lengths are measured through this slight distortion, which leaves no two edges equally long.
_DISTORTION = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


@dataclass(frozen=True)
class Roots:
    """Straight cells of one type.

    Attributes:
        cell: Their type.
        vertices: A number for each of their vertices, which is the same in all cells that share it.
        corners: The coordinates of these, shape ``(n, vertices, dim)``.
    """

    cell: str
    vertices: Ints
    corners: Floats

    @property
    def boxes(self) -> bool:
        """Whether they are boxes, as intervals are."""
        return self.vertices.shape[1] == 2 ** self.corners.shape[2]

    @property
    def bits(self) -> int:
        """The difference in depth between a part and its children."""
        return self.corners.shape[2] if self.boxes else 1

    def weights(self, points: Floats) -> Floats:
        """Weight the vertices for reference points ``(n, q, dim)``. Zeros and halves are exact."""
        if not self.boxes:
            return np.concatenate([1 - points.sum(axis=2, keepdims=True), points], axis=2)
        points = points[:, :, None]
        return np.where(box_corners(points.shape[3]), points, 1 - points).prod(axis=3)

    def keys(self, roots: Ints, points: Floats) -> Ints:
        """Hash reference points ``(n, q, dim)``. A point has one key in all cells that share it."""
        weights = self.weights(points)
        terms = mixed(mixed(self.vertices[roots, None]) + weights.view(np.int64))
        return mixed((terms * (weights > 0)).sum(axis=2))

    def longest_edges(self, roots: Ints, simplices: Floats) -> Ints:
        """Return the two corners of the longest edge of each of some reference simplices.

        Within boxes, the length is that in the reference cell. The simplices of a box then lead to
        those of its halves.
        """
        dim = simplices.shape[2]
        edges = edge_corners(dim)
        vectors = simplices[:, edges[:, 1]] - simplices[:, edges[:, 0]]
        if not self.boxes:
            corners = self.corners[roots]
            vectors = vectors @ (corners[:, 1:] - corners[:, :1]) @ _DISTORTION[:dim, :dim]
        return edges[dot(vectors, vectors).argmax(axis=1)]


@dataclass(frozen=True)
class Parts:
    """Some parts of some cells.

    Attributes:
        cells: The cells.
        roots: The cell of each part.
        nodes: Its node in the tree of that cell.
        reference: Its corners in the reference cell, shape ``(n, vertices, dim)``.
        facet_trees: For each of its facets, a hash of the whole facet or cut that this lies in.
        facet_nodes: Its node in the tree of that facet or cut.
    """

    cells: Roots
    roots: Ints
    nodes: Ints
    reference: Floats
    facet_trees: Ints
    facet_nodes: Ints

    @classmethod
    def whole(cls, cells: Roots, roots: Ints) -> Parts:
        """Take whole cells."""
        corners = Map(cells.cell).corners
        reference = np.broadcast_to(corners, (len(roots), *corners.shape))
        facets = _facet_keys(cells.cell, cells.keys(roots, reference))
        nodes = np.full(facets.shape, trees.ROOT)
        return cls(cells, roots, nodes[:, 0], reference, facets, nodes)

    @classmethod
    def at(cls, cells: Roots, roots: Ints, nodes: Ints) -> Parts:
        """Find the parts with given nodes, by halving their ancestors level after level."""
        depths = trees.depths(nodes)
        levels = [cls.whole(cells, np.arange(len(cells.corners)))]
        rows = roots.copy()  # those of the latest ancestors, within their level
        starts = np.zeros(len(nodes), dtype=np.int64)
        for depth in range(cells.bits, depths.max(initial=0) + 1, cells.bits):
            below = np.flatnonzero(depths >= depth)
            digits = trees.last_digits(trees.ancestors(nodes[below], depth), cells.bits)
            first, row = classify(rows[below], digits)
            starts[below] += len(levels[-1])
            levels.append(levels[-1].take(rows[below[first]]).child(digits[first]))
            rows[below] = row
        return cls.concatenate(levels).take(starts + rows)

    @classmethod
    def concatenate(cls, lists: list[Parts]) -> Parts:
        """Join lists of parts of the same cells."""
        columns = zip(*(parts.columns for parts in lists), strict=True)
        return cls(lists[0].cells, *map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.roots)

    @property
    def columns(self) -> tuple[Array, ...]:
        """The arrays that have one row for each part."""
        return self.roots, self.nodes, self.reference, self.facet_trees, self.facet_nodes

    @cached_property
    def corners(self) -> Floats:
        """The coordinates of the corners of each part."""
        return self.cells.weights(self.reference) @ self.cells.corners[self.roots]

    @property
    def keys(self) -> Ints:
        """The :meth:`Roots.keys` of the corners of each part."""
        return self.cells.keys(self.roots, self.reference)

    @property
    def on_whole_facets(self) -> Bools:
        """Whether each facet of each part lies in the facet of its cell with the same number."""
        return self.facet_trees == Parts.whole(self.cells, self.roots).facet_trees

    def take(self, chosen: Array) -> Parts:
        """Select some of the parts."""
        return Parts(self.cells, *(column[chosen] for column in self.columns))

    def child(self, digits: Ints) -> Parts:
        """Take one child of each part."""
        cells = self.cells
        rows = np.arange(len(self))
        moved = np.ones(self.reference.shape[:2], dtype=bool)
        kept = digits
        if not cells.boxes:
            edges = cells.longest_edges(self.roots, self.reference)
            moved = (np.arange(moved.shape[1]) == edges[:, :, None]).any(axis=1)
            kept = edges[rows, digits]
        reference = pulled(self.reference, kept, moved)

        # The children of a facet are numbered by the keys of the corners that they keep.
        in_facets = facet_corners(cells.cell)
        keys = self.keys
        earlier = (in_facets & (moved & (keys < keys[rows, kept, None]))[:, None]).sum(axis=2)
        bits = np.frexp((in_facets & moved[:, None]).sum(axis=2).clip(1))[1] - 1
        inherited = in_facets.T[kept]
        cuts = _facet_keys(cells.cell, cells.keys(self.roots, reference))
        return replace(
            self,
            nodes=trees.children(self.nodes, digits, cells.bits),
            reference=reference,
            facet_trees=np.where(inherited, self.facet_trees, cuts),
            facet_nodes=np.where(
                inherited, trees.children(self.facet_nodes, earlier, bits), trees.ROOT
            ),
        )

    def halved(self) -> Parts:
        """Cut each part into ``2 ** dim``, which follow each other."""
        count = 1 << self.cells.bits
        parts = self
        for _ in range(self.reference.shape[2] // self.cells.bits):
            parents, digits = np.divmod(np.arange(len(parts) * count), count)
            parts = parts.take(parents).child(digits)
        return parts

    def neighbours(self) -> tuple[Ints, Ints]:
        """Return the pairs of parts that share some of a facet."""
        outer = trees.containers(self.facet_trees.ravel(), self.facet_nodes.ravel())
        inner = np.flatnonzero(outer >= 0)
        count = self.facet_trees.shape[1]
        return inner // count, outer[inner] // count

    def vertices(self) -> tuple[Floats, Ints]:
        """Return the distinct corners, and those of each part."""
        first, numbers = classify(self.keys.ravel())
        points = self.corners.reshape(-1, self.corners.shape[2])
        return points[first], numbers.reshape(self.corners.shape[:2])


def pulled(corners: Floats, kept: Ints, moved: Bools) -> Floats:
    """Move some corners of each cell half the way to the corner ``kept[i]``."""
    middles = (corners + corners[np.arange(len(corners)), kept, None]) / 2
    return np.where(moved[..., None], middles, corners)


@cache
def edge_corners(dim: int) -> Ints:
    """Return the two corners of each edge of a simplex."""
    return np.array(list(combinations(range(dim + 1), 2)))


@cache
def facet_corners(cell: str) -> Bools:
    """Tell whether each facet of a reference cell has each of its corners."""
    facets = facet_vertices(cell)
    return (facets[:, :, None] == np.arange(facets.max() + 1)).any(axis=1)


def _facet_keys(cell: str, keys: Ints) -> Ints:
    """Hash the facets of some cells, given the keys of their corners."""
    return keys[:, facet_vertices(cell)].sum(axis=2)
