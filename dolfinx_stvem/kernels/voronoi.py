"""The centroids of Voronoi cells in a box, which Lloyd's iteration needs many times.

The twin is ``VoronoiDiagram.centroids``, which takes them from a convex hull by Qhull.
"""

import numpy as np

from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, in_3d


def spacing(sides: Floats, count: int) -> float:
    """Return the distance between some evenly spread points in a box, which may be thin."""
    longest_first = np.sort(sides)[::-1]
    return float(((longest_first.cumprod() / count) ** (1 / np.arange(1, len(sides) + 1))).max())


def centroids(seeds: Floats, half: Floats, cells: Ints) -> tuple[Floats, Floats] | None:
    """Find the centroids of some cells, and how far each cell reaches from its seed.

    Args:
        seeds: Distinct points in a box around the origin, shape ``(n, dim)`` with ``dim`` 2 or 3.
        half: Half the sides of the box.
        cells: The seeds whose cells are wanted.

    Returns:
        The centroids and the radii, or None without a compiler or if a cell has too many faces.
    """
    compiled = kernel("voronoi")
    if compiled is None:
        return None
    dim = len(half)
    x = in_3d(seeds)
    # The seeds are sorted into a grid of cubes, with about one in each.
    side = spacing(np.ptp(seeds, axis=0), len(seeds)) or 1.0
    places = (x - x.min(axis=0)) / side
    buckets = places.astype(np.int64)
    shape = buckets.max(axis=0) + 1
    members = Ragged.from_rows(np.ravel_multi_index(tuple(buckets.T), shape), int(shape.prod()))
    positions = np.empty(len(seeds), dtype=np.int64)
    positions[members.values] = np.arange(len(seeds))
    means, radii = np.empty((len(cells), 3)), np.empty(len(cells))
    compiled(
        *(dim, np.append(half, 1.0), x[members.values], shape, side, members.offsets),
        *(len(cells), positions[cells], places[cells], means, radii),
    )
    return (means[:, :dim], radii) if (radii >= 0).all() else None
