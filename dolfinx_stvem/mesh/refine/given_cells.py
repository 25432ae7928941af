"""The graph of the given cells among some pieces of a forest, for clustering these cells.

The *given cells* are the polytopes of the user's mesh. The graph is ordered by position. So its
clusters do not depend on the order of the pieces, nor on the rank that holds them.
"""

import numpy as np

from dolfinx_stvem.geometry.clustering.agglomeration import divided
from dolfinx_stvem.geometry.clustering.clusters import Pairs
from dolfinx_stvem.geometry.clustering.graph import BoundaryFacets, CellGraph
from dolfinx_stvem.geometry.primitives.cells import centres_and_volumes
from dolfinx_stvem.geometry.primitives.simplices import facet_normals, facet_vertices
from dolfinx_stvem.geometry.refinement.bisection import Subcells
from dolfinx_stvem.util.arrays import Floats, Ints, classify, dot, lengths, sorting, sum_rows


class GivenCells:
    """Some given cells, with their neighbours and their boundary, found from all their pieces.

    Facets are named by their flattened positions among the facets of all these pieces.

    Args:
        parts: The pieces.
        labels: The label of each piece's given cell.
        regions: The number of a compact region that holds each piece's given cell. Listing the
            cells region by region keeps neighbours close in memory. By default, a grid makes them.

    Attributes:
        of_pieces: The number of each piece's given cell in the graph.
        touching: The two facets of each place where two pieces meet, the smaller one first.
    """

    def __init__(self, parts: Subcells, labels: Ints, regions: Ints | None = None) -> None:
        self._parts = parts
        self._vertices = facet_vertices(parts.cells.cell)
        self._piece_centres, volumes = centres_and_volumes(parts.corners)
        first, cells = classify(labels)
        total = np.bincount(cells, volumes)
        moments = sum_rows(cells, self._piece_centres * volumes[:, None], len(total))
        centres = moments / total[:, None]
        order = _by_position(centres)
        order = order[sorting((_boxes(centres) if regions is None else regions[first])[order])]
        self._centres, self._volumes = centres[order], total[order]
        self.of_pieces: Ints = sorting(order)[cells]
        self.touching = parts.touching_facets()

    def beside(self, facets: Ints) -> Ints:
        """Return the given cell that has each of some facets."""
        return self.of_pieces[facets // len(self._vertices)]

    def pairs(self, places: Ints | slice = slice(None)) -> Pairs:
        """Return the cells on the two sides of some places in ``touching``, the lower first."""
        a, b = (self.beside(facets[places]) for facets in self.touching)
        return np.minimum(a, b), np.maximum(a, b)

    def graph(self, places: Ints) -> CellGraph:
        """Return the graph of the cells that are linked by some of the places in ``touching``."""
        a, b = self.pairs(places)
        links = np.flatnonzero(a != b)
        areas = lengths(facet_normals(self._corners(self.touching[0][places[links]])))
        first, rows = classify(a[links], b[links])
        pairs = a[links[first]], b[links[first]]
        return CellGraph(pairs, np.bincount(rows, areas), self._centres, self._volumes)

    def boundary(self) -> BoundaryFacets:
        """Return the facets that touch no other piece, taken as flat."""
        free = np.ones(self._parts.facet_trees.size, dtype=bool)
        free[self.touching[0]] = free[self.touching[1]] = False
        facets = np.flatnonzero(free)
        corners = self._corners(facets)
        middles = np.einsum("nvi->ni", corners) / corners.shape[1]
        areas = facet_normals(corners) / (2 if corners.shape[2] == 3 else 1)
        outward = middles - self._piece_centres[facets // len(self._vertices)]
        areas = areas * np.sign(dot(areas, outward))[:, None]
        order = _by_position(middles)
        return BoundaryFacets(self.beside(facets[order]), middles[order], areas[order])

    def _corners(self, facets: Ints) -> Floats:
        corners = self._parts.corners
        pieces, local = np.divmod(facets, len(self._vertices))
        rows = corners.shape[1] * pieces[:, None] + self._vertices[local]
        return corners.reshape(-1, corners.shape[2]).take(rows, axis=0)


def cluster_given_cells(
    parts: Subcells, labels: Ints, polytopes: Ints, counts: Ints, axes: Floats
) -> Ints:
    """Divide the given cells of each polytope into connected clusters.

    Args:
        parts: The pieces of some polytopes.
        labels: The label of each piece's given cell.
        polytopes: The polytope of each piece.
        counts: For each piece, the most clusters that its polytope shall give.
        axes: The normals of the cuts, as rows.

    Returns:
        The cluster of each piece.
    """
    if len(parts) == 0:
        return labels
    cells = GivenCells(parts, labels, polytopes)
    a, b = (polytopes[facets // parts.facet_trees.shape[1]] for facets in cells.touching)
    wanted = np.empty(cells.of_pieces.max() + 1, dtype=np.int64)
    wanted[cells.of_pieces] = counts
    return divided(cells.graph(np.flatnonzero(a == b)), wanted, axes)[cells.of_pieces]


def _boxes(points: Floats) -> Ints:
    """Return the number of the box that holds each point, in a grid of about 20 along each axis.

    The grid's width and offset are irrational, so that no usual mesh has a point between two boxes,
    where round-off would decide.
    """
    low = points.min(axis=0)
    size = float((points.max(axis=0) - low).max()) or 1.0
    places = ((points - low) * (np.e**3 / size) + 1 / np.pi).astype(np.int64)
    return places @ 32 ** np.arange(points.shape[1])


def _by_position(points: Floats) -> Ints:
    """Order points along a direction in which the points of no usual mesh are tied."""
    return np.argsort(points @ np.exp(np.arange(points.shape[1])))
