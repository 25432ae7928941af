"""The Voronoi diagram of some seeds in a box, from one convex hull.

Over the cell of a seed ``s``, the plane ``z = 2 s.x - |s|^2`` lies above the planes of all other
seeds. So the cells are the lower faces of a convex polytope in one more dimension, bounded by these
planes, the walls of the box and a lid. Its vertices are the facets of its polar dual, which is the
convex hull of one point per plane. That hull is the Delaunay triangulation with one more node for
each wall: unlike with mirrored seeds, nothing is degenerate at the boundary.
"""

import numpy as np
from scipy.spatial import ConvexHull

from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, dot, lengths, offsets_of

#: Even permutations of the sites of a vertex. All but the last two sites share a loop through the
#: vertex, and that loop goes on along the edge that leaves the last site behind.
_PERMUTATIONS: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1, 2), (1, 2, 0), (2, 0, 1)],
    3: [(0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2), (1, 2, 0, 3), (1, 3, 2, 0), (2, 3, 0, 1)],
}


class VoronoiDiagram:
    """The Voronoi cells of seeds in general position, in a box around the origin.

    A *site* is a seed or a wall. With ``n`` seeds, the walls at the low and the high end of axis
    ``a`` are the sites ``n + 2 a`` and ``n + 2 a + 1``.

    Args:
        seeds: Points inside the box, shape ``(n, dim)`` with ``dim`` 2 or 3.
        half: Half the sides of the box, the longest of them 1.

    Attributes:
        sites: The sites that meet at each vertex, in increasing order, shape ``(v, dim + 1)``.
            The vertices are sorted by their sites.
    """

    def __init__(self, seeds: Floats, half: Floats) -> None:
        n, dim = seeds.shape
        self._seeds = seeds
        self._half = half
        self._outward = (np.eye(dim)[:, None] * [[-1], [1]]).reshape(-1, dim)
        dual = np.zeros((n + 2 * dim + 1, dim + 1))
        dual[:n] = np.column_stack([2 * seeds * half, -np.ones(n)])
        dual[:n] /= 1 + dot(seeds, seeds)[:, None]
        dual[n:-1, :dim] = self._outward
        dual[-1, dim] = 1 / dim
        hull = ConvexHull(dual, qhull_options="Qt Q5 Q7")  # Q5 and Q7 only save time
        if not np.bincount(hull.simplices.ravel()).all():
            raise ValueError(
                "Two of the Voronoi seeds are too close to tell apart in a box this long and "
                "thin. Use fewer cells, or another random seed."
            )
        below_lid = np.flatnonzero((hull.simplices < len(dual) - 1).all(axis=1))
        order = np.argsort(hull.simplices[below_lid], axis=1)
        sites = hull.simplices[below_lid[:, None], order].astype(np.int64)
        by_sites = np.lexsort((*sites.T[:1:-1], sites[:, 0] * len(dual) + sites[:, 1]))
        facets = below_lid[by_sites]
        self.sites = sites[by_sites]
        vertices = np.full(len(hull.simplices), -1)
        vertices[facets] = np.arange(len(facets))
        self._neighbours = vertices[hull.neighbors[facets[:, None], order[by_sites]]]
        self._positive = np.linalg.det(dual[self.sites]) > 0
        planes = hull.equations[facets]
        self._rough_vertices = -half * planes[:, :dim] / planes[:, -1:]

    def radii(self) -> Floats:
        """Return the distance from each seed to the furthest vertex of its cell."""
        distances = lengths(self._rough_vertices - self._seeds[self.sites[:, 0]])
        radii = np.zeros(self.sites.max() + 1)
        np.maximum.at(radii, self.sites.ravel(), distances.repeat(self.sites.shape[1]))
        return radii[: len(self._seeds)]

    def vertices(self) -> Floats:
        """Return the vertices, each on the planes between its sites up to round-off."""
        first = self.sites[:, :1]
        normals = self._mirror_steps(first, self.sites[:, 1:])
        sizes = lengths(normals)[:, :, None]
        return self._seeds[first[:, 0]] + np.linalg.solve(normals / sizes, sizes / 2)[:, :, 0]

    def centroids(self) -> Floats:
        """Return the centroid of each cell, summed over signed simplices that meet at its seed."""
        n, dim = self._seeds.shape
        volumes = np.zeros(n)
        moments = np.zeros((dim, n))

        def add(cells: Ints, weights: Floats, arms: Floats) -> None:
            volumes[:] += np.bincount(cells, weights, n)[:n]
            moments[:] += [np.bincount(cells, weights * arm, n)[:n] for arm in arms.T]

        for permutation in _PERMUTATIONS[dim]:
            sites, tails, heads = self._edges(permutation)
            cells = sites[:, 0]
            origins = self._seeds.take(cells, axis=0)
            a, b = (self._rough_vertices.take(end, axis=0) - origins for end in (tails, heads))
            if dim == 2:
                add(cells, a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], (a + b) / 3)
            else:
                steps = self._mirror_steps(cells, sites[:, 1])
                weights = dot(np.cross(a, b), steps)
                arms = (a + b + steps / 2) / 4
                add(cells, weights, arms)
                add(sites[:, 1], weights, arms - 0.75 * steps)
        return self._seeds + (moments / volumes).T

    def loops(self) -> tuple[Ragged, Ints]:
        """Return the vertex loops of the cells in 2D or the faces in 3D, and the sites of each."""
        edges = [self._edges(permutation) for permutation in _PERMUTATIONS[self._seeds.shape[1]]]
        sites, tails, heads = (np.concatenate(column) for column in zip(*edges, strict=True))
        # The edges with the same sites form a loop. Sort them by it, and find each one's successor.
        keys = sites[:, 0] * (sites.max() + 1) + sites[:, -1]
        loops = np.unique(keys, return_inverse=True)[1]
        corners = loops * len(self.sites) + tails
        order = np.argsort(corners)
        following = np.searchsorted(corners[order], (corners - tails + heads)[order])

        # Walk around all loops at once.
        counts = np.bincount(loops)
        offsets = offsets_of(counts)
        walk = np.repeat(offsets[:-1], counts)
        active = np.arange(len(counts))
        for step in range(1, counts.max()):
            active = active[counts[active] > step]
            walk[offsets[active] + step] = following[walk[offsets[active] + step - 1]]
        return Ragged(tails[order[walk]], offsets), sites[order[offsets[:-1]]]

    def _edges(self, permutation: tuple[int, ...]) -> tuple[Ints, Ints, Ints]:
        """Return the sites of one loop through each vertex, that vertex, and the next one."""
        tails = np.flatnonzero(self.sites[:, permutation[0]] < len(self._seeds))
        neighbours = self._neighbours.T
        heads = np.where(self._positive, neighbours[permutation[-1]], neighbours[permutation[-2]])
        return self.sites[:, permutation[:-2]].take(tails, axis=0), tails, heads[tails]

    def _mirror_steps(self, cells: Ints, sites: Ints) -> Floats:
        """Return the vector from each cell's seed to its mirror image in its face with a site."""
        n = len(self._seeds)
        origins = self._seeds.take(cells, axis=0)
        steps = self._seeds.take(sites, axis=0, mode="clip") - origins
        walls = np.nonzero(sites >= n)
        outward = self._outward[sites[walls] - n]
        mirrored = origins[walls[0]].reshape(outward.shape)
        steps[walls] = 2 * (outward * self._half - abs(outward) * mirrored)
        return steps
