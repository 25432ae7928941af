"""The search for the points and the cells of one grid in another, over the shares of all ranks."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, classify, unique
from dolfinx_stvem.util.hashes import row_hashes

#: A direction that no plane of a regular grid is normal to.
_UP = np.sqrt([0.2, 0.3, 0.5])

#: The number of points that each rank offers for the choice of the layers.
_SAMPLES = 64


class VertexFinder:
    """A search for the vertices of a mesh by position. Each rank searches one layer of space.

    Args:
        points: This rank's share of the points.
        vertices: The global indices of the points that this rank's elements use.
        ranks: The ranks.
    """

    def __init__(self, points: Floats, vertices: Ints, ranks: Ranks) -> None:
        self._ranks = ranks
        used = unique(ranks.to_holders(len(points), unique(vertices))[1])
        x = points[used]
        numbers = ranks.start(len(points)) + used
        self._reach = 1e-6 * np.ptp(ranks.extremes(x), axis=0).max()  # for single precision
        heights = x @ _UP
        samples = np.concatenate(ranks.gather(heights[:: 1 + len(x) // _SAMPLES]))
        self._levels = np.quantile(samples, np.arange(1, ranks.size) / ranks.size)

        # A vertex near the border of a layer goes to both sides.
        low, high = (self._levels.searchsorted(heights + s * self._reach) for s in (-1, 1))
        layers = Ragged.from_ranges(low, high + 1 - low)
        route = ranks.route(layers.values)
        x, numbers = route.send(x[layers.rows]), route.send(numbers[layers.rows])
        distinct = classify(*x.T)[0]  # of equal points, that with the least index
        self._tree = KDTree(x[distinct], balanced_tree=False)
        self._numbers = np.append(numbers[distinct], -1)

    def find(self, x: Floats) -> Ints:
        """Return the global index of the vertex at each point, or -1."""
        route = self._ranks.route(self._levels.searchsorted(x @ _UP))
        nearest = self._tree.query(route.send(x), distance_upper_bound=self._reach)[1]
        return route.reply(self._numbers[nearest])


def find_cells(known: Ragged, wanted: Ragged, ranks: Ranks) -> Ints:
    """Return for each wanted row the global index of the known row with its vertices, or -1."""
    keys = row_hashes(known)
    route = ranks.route(keys % ranks.size)
    numbers = route.send(ranks.start(len(known)) + np.arange(len(known)))
    keys = route.send(keys)
    order = np.argsort(keys, kind="stable")

    queries = row_hashes(wanted)
    route = ranks.route(queries % ranks.size)
    queries = route.send(queries)
    found = np.append(order, -1)[keys[order].searchsorted(queries)]
    numbers = np.append(numbers, -1)[found]
    return route.reply(np.where(np.append(keys, 0)[found] == queries, numbers, -1))
