"""Nested dissection of the facet unknowns, from the positions of the cells."""

from __future__ import annotations

import numpy as np

from dolfinx_stvem.geometry.clusters import bisect
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Ints


def dissection(space: SlabSpace) -> Ints:
    """The facets of a mesh on one rank, in an order of elimination that causes little fill.

    The facets between two halves of the cells separate all others, and come after them. On squares
    that needs a quarter fewer operations than the order of METIS.
    """
    mesh = space.mesh
    sides = space.mesh._facets.of_cells
    weights = space._moments.cell_counts.astype(float)
    parts = 4 << mesh.num_cells.bit_length()
    leaves = bisect(mesh._cells.centroids, weights, np.zeros(len(weights), int), np.array([parts]))
    first, last = np.full((2, len(mesh._facets.regions)), [[parts], [0]])
    np.minimum.at(first, sides.values, leaves[sides.rows])
    np.maximum.at(last, sides.values, leaves[sides.rows])
    levels = np.frexp(first ^ last)[1]  # of the cut that parts a facet's two cells
    return np.lexsort((levels, last | (1 << levels) - 1))
