"""The subcells that come from bisecting cells repeatedly, and which of them touch.

A box is cut into ``2 ** dim`` boxes, and a simplex in two at its longest edge. Either cut depends
on nothing but the cell, so each cell is the root of one fixed tree of subcells (see
:mod:`~dolfinx_stvem.geometry.refinement.trees`). Each facet is the root of a tree too, on which the
cells on its two sides agree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.primitives.simplices import box_corners, facet_vertices
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints, classify, dot
from dolfinx_stvem.util.hashes import mixed

#: Lengths are measured through this slight distortion, which leaves no two edges equally long.
_DISTORTION = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


@dataclass(frozen=True)
class RootCells:
    """Straight cells of one type, each the root of a tree of subcells.

    Attributes:
        cell: The name of the cell type.
        vertices: A number for each vertex of each cell, the same in all cells that share it.
        corners: The coordinates of the vertices, shape ``(n, vertices, dim)``.
    """

    cell: str
    vertices: Ints
    corners: Floats

    @property
    def boxes(self) -> bool:
        """Whether the cells are boxes: intervals, quadrilaterals or hexahedra."""
        return self.vertices.shape[1] == 2 ** self.corners.shape[2]

    @property
    def bits(self) -> int:
        """The difference in depth between a subcell and its children."""
        return self.corners.shape[2] if self.boxes else 1

    @cached_property
    def numbered_vertices(self) -> tuple[Floats, Ints]:
        """The distinct vertices, and the indices of each cell's vertices among them."""
        return _numbered(self.vertices, self.corners)

    @cached_property
    def corner_keys(self) -> Ints:
        """The :meth:`keys` of each cell's own corners."""
        return mixed(mixed(mixed(self.vertices) + np.ones(1).view(np.int64)))

    @cached_property
    def facet_keys(self) -> Ints:
        """A hash of each facet of each cell, the same in both cells that share it."""
        return _facet_keys(self.cell, self.corner_keys)

    @cached_property
    def across(self) -> Ints:
        """The position in :attr:`facet_keys`, flattened, of the other side of each facet, or -1."""
        keys = self.facet_keys.ravel()
        order = np.argsort(keys)
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        across = np.full(len(keys), -1)
        across[order[shared]], across[order[shared + 1]] = order[shared + 1], order[shared]
        return across.reshape(self.facet_keys.shape)

    def weights(self, points: Floats) -> Floats:
        """Return the weights of the vertices at reference points ``(n, q, dim)``.

        Weights of zero and of one half are exact.
        """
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

        Within boxes, lengths are measured in the reference cell. Bisecting the simplices of a box
        then gives the simplices of its halves.
        """
        dim = simplices.shape[2]
        edges = edge_corners(dim)
        vectors = simplices[:, edges[:, 1]] - simplices[:, edges[:, 0]]
        if not self.boxes:
            corners = self.corners[roots]
            vectors = vectors @ (corners[:, 1:] - corners[:, :1]) @ _DISTORTION[:dim, :dim]
        return edges[dot(vectors, vectors).argmax(axis=1)]


@dataclass(frozen=True)
class Subcells:
    """A list of subcells, each a node in the tree of a root cell.

    Attributes:
        cells: The root cells.
        roots: The root cell of each subcell.
        nodes: The node of each subcell in the tree of its root.
        reference: The corners of each subcell in the reference cell, shape ``(n, vertices, dim)``.
        facet_trees: For each facet of each subcell, a hash of the whole facet or cut it lies in.
        facet_nodes: The node of each facet of each subcell in the tree of its whole facet or cut.
    """

    cells: RootCells
    roots: Ints
    nodes: Ints
    reference: Floats
    facet_trees: Ints
    facet_nodes: Ints

    @classmethod
    def whole(cls, cells: RootCells, roots: Ints) -> Subcells:
        """Return the subcells that are whole root cells."""
        corners = Map(cells.cell).corners
        reference = np.broadcast_to(corners, (len(roots), *corners.shape))
        facets = cells.facet_keys[roots]
        nodes = np.full(facets.shape, trees.ROOT)
        return cls(cells, roots, nodes[:, 0], reference, facets, nodes)

    @classmethod
    def at(cls, cells: RootCells, roots: Ints, nodes: Ints) -> Subcells:
        """Return the subcells at given nodes, by halving their ancestors level after level."""
        depths = trees.depths(nodes)
        if not depths.any():
            return cls.whole(cells, roots)
        levels = [cls.whole(cells, np.arange(len(cells.corners)))]
        rows = roots.copy()  # the rows of the latest ancestors, within their level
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
    def concatenate(cls, lists: list[Subcells]) -> Subcells:
        """Join lists of subcells of the same root cells."""
        columns = zip(*(subcells.columns for subcells in lists), strict=True)
        return cls(lists[0].cells, *map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.roots)

    @property
    def columns(self) -> tuple[Array, ...]:
        """The arrays that have one row for each subcell."""
        return self.roots, self.nodes, self.reference, self.facet_trees, self.facet_nodes

    @cached_property
    def corners(self) -> Floats:
        """The coordinates of the corners of each subcell."""
        corners = self.cells.corners.take(self.roots, axis=0)
        cut = self.proper
        corners[cut] = self.cells.weights(self.reference[cut]) @ corners[cut]
        return corners

    @property
    def proper(self) -> Ints:
        """The subcells that are less than their root cells. Only these need any computation."""
        return np.flatnonzero(self.nodes != trees.ROOT)

    @property
    def keys(self) -> Ints:
        """A hash of each corner of each subcell, the same in all cells that share the corner."""
        return self.cells.keys(self.roots, self.reference)

    @property
    def on_whole_facets(self) -> Bools:
        """Whether each facet of each subcell lies in its root's facet of the same number."""
        return self.facet_trees == self.cells.facet_keys[self.roots]

    def take(self, chosen: Array) -> Subcells:
        """Return the chosen subcells."""
        return Subcells(self.cells, *(column[chosen] for column in self.columns))

    def child(self, digits: Ints) -> Subcells:
        """Return the child ``digits[i]`` of each subcell."""
        cells = self.cells
        rows = np.arange(len(self))
        moved = np.ones(self.reference.shape[:2], dtype=bool)
        kept = digits
        if not cells.boxes:
            edges = cells.longest_edges(self.roots, self.reference)
            moved = (np.arange(moved.shape[1]) == edges[:, :, None]).any(axis=1)
            kept = edges[rows, digits]
        reference = halve_towards(self.reference, kept, moved)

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

    def halved(self) -> Subcells:
        """Cut each subcell into ``2 ** dim`` subcells, which are consecutive in the result."""
        count = 1 << self.cells.bits
        subcells = self
        for _ in range(self.reference.shape[2] // self.cells.bits):
            parents, digits = np.divmod(np.arange(len(subcells) * count), count)
            subcells = subcells.take(parents).child(digits)
        return subcells

    def neighbours(self) -> tuple[Ints, Ints]:
        """Return the pairs of subcells that share all or part of a facet."""
        smaller, larger = self.touching_facets()
        count = self.facet_trees.shape[1]
        return smaller // count, larger // count

    def touching_facets(self) -> tuple[Ints, Ints]:
        """Pair each facet with the one that contains it, by their flattened positions.

        Two equal facets make one pair.
        """
        twins = self.twins().ravel()
        later = np.flatnonzero((twins >= 0) & (twins < np.arange(len(twins))))
        rest = np.flatnonzero(twins < 0)
        outer = trees.containers(self.facet_trees.ravel()[rest], self.facet_nodes.ravel()[rest])
        inner = outer >= 0
        return np.append(later, rest[inner]), np.append(twins[later], rest[outer[inner]])

    def twins(self) -> Ints:
        """Match the facets between subcells that are whole root cells, which takes no sorting.

        Returns:
            For each such facet the flattened position of its other side, and -1 for other facets.
        """
        count = self.facet_trees.shape[1]
        whole = self.nodes == trees.ROOT
        places = np.full((len(self.cells.corners) + 1, count), -1)  # the last row is for no cell
        places[self.roots[whole]] = np.arange(len(self) * count).reshape(-1, count)[whole]
        twins = places.ravel()[self.cells.across.take(self.roots, axis=0)]
        twins[~whole] = -1
        return twins

    def vertices(self) -> tuple[Floats, Ints]:
        """Return some points, and the indices of each subcell's corners among them."""
        points, numbers = self.cells.numbered_vertices
        numbers = numbers.take(self.roots, axis=0)
        cut = self.take(self.proper)
        more, indices = _numbered(cut.keys, cut.corners)
        numbers[self.proper] = len(points) + indices
        return np.concatenate([points, more]), numbers


def _numbered(keys: Ints, corners: Floats) -> tuple[Floats, Ints]:
    """Return the corners with distinct keys, and the index of each corner among them."""
    first, numbers = classify(keys.ravel())
    return corners.reshape(-1, corners.shape[2])[first], numbers.reshape(keys.shape)


def halve_towards(corners: Floats, kept: Ints, moved: Bools) -> Floats:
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
